import type { Client } from '../../../core/runtime/client.js';
import type { Caching, HealthAlert } from '../../../core/target-api/target.js';

/** From the mildest. The index is the exit code of `status --check`. */
export const SEVERITIES = ['ok', 'warning', 'failure'] as const;
export type Severity = (typeof SEVERITIES)[number];

export interface StatusItem extends Partial<Pick<HealthAlert, 'cause' | 'next'>> {
  /** `KIND:NAME`. */
  id: string;
  kind: 'array' | 'path' | 'map' | 'volume' | 'device' | 'file' | 'uri' | 'service';
  name: string;
  /** The target of its first line. */
  target?: string | undefined;
  state: string;
  /** If not, it has a `cause`, a `next` step and a `severity`. */
  well: boolean;
  /** It is `ok` for a standby, and for what only waits on one. */
  severity?: Severity;
  /** The ids of what it stands on. */
  on: string[];
  /** What an array is doing in the background. `progress` goes from 0 to 1. */
  sync?: { action: string; progress: number };
  cache?: Caching;
  /** Where a path connects to. */
  portal?: string;
  /** Set while a path cannot reach its portal. */
  outage?: { reason: string; seconds: number };
  /** Set while a map with no path counts down to failing its requests. */
  queueSecondsLeft?: number;
  /** Who has it open, if anybody has. */
  clients?: Client[];
}
