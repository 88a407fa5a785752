// What is saved with the table of an array.
import type { Facts } from '../../../block/facts.js';

/** What messages have set. */
export interface Settings {
  isFrozen?: boolean;
  scrub?: 'check' | 'repair' | undefined;
  mismatchedBytes?: number;
}

/** Releases that kept no facts about disks saved this instead. */
interface Memo {
  isApplied: boolean;
  facts?: {
    behind: number[];
    /** Of a raid. */
    id?: string;
    events?: number;
    bare?: { isDirty: boolean; settledTo: number };
    /** Of a mirror. */
    isDirty?: boolean;
    size?: number;
  };
}

export function earlierMemo(
  settings: unknown,
): { isApplied: boolean; factsOf(index: number, part: 'meta' | 'data'): Facts } | undefined {
  const { facts, isApplied = false } = (settings ?? {}) as Partial<Memo>;
  if (!facts) return undefined;
  const { behind, id = 'of an earlier release', events, bare, isDirty, size } = facts;
  return {
    isApplied,
    factsOf: (index, part) => ({
      id: `array ${id}`,
      isStale: behind.includes(index),
      ...(part === 'meta' ? { generation: events } : (bare ?? { isDirty, settledTo: size })),
    }),
  };
}
