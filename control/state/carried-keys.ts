// Tables whose keys are never saved cross a restart in memory.
//
// - Their lines have stand-ins, as in the process that described them. The keys lie apart, and are never text.
// - Such a table reaches a file only through `asWritten`, which has no lines.
// - A key is wiped as soon as no table waits for it.
import { forgetWord, hiddenText, hideWord, secretBuffer, STAND_IN } from '../../core/runtime/hidden-words.js';
import type { SavedDevice, SavedTable } from './saved-device.js';

export type CarriedKey = [standIn: string, text: Buffer];

function standInsOf(tables: readonly SavedTable[]): Set<string> {
  return new Set(tables.flatMap(({ lines }) => lines.flatMap(({ parameters }) => parameters.match(STAND_IN) ?? [])));
}

/** Copies, since a target wipes its own when it closes. */
export function keysOf(tables: readonly SavedTable[]): CarriedKey[] {
  return [...standInsOf(tables)].map((standIn) => {
    const text = hiddenText(standIn)!;
    return [standIn, secretBuffer(text.length).fill(text)];
  });
}

function withoutKeys<Table extends SavedTable>(table: Table): Table {
  const { unsavedBecause } = table;
  return unsavedBecause ? { ...table, lines: [], lostBecause: unsavedBecause, unsavedBecause: undefined } : table;
}

export function asWritten(record: SavedDevice | undefined): SavedDevice | undefined {
  return record && { ...withoutKeys(record), inactive: record.inactive && withoutKeys(record.inactive) };
}

/** The keys that came with some tables. */
export class CarriedKeys {
  private readonly standIns: Set<string>;

  /** It gives the tables the stand-ins of this process. */
  constructor(tables: readonly SavedTable[], keys: readonly CarriedKey[]) {
    const ours = new Map(keys.map(([standIn, text]) => [standIn, hideWord(text)]));
    for (const line of tables.flatMap(({ lines }) => lines))
      line.parameters = line.parameters.replace(STAND_IN, (standIn) => ours.get(standIn)!);
    this.standIns = new Set(ours.values());
  }

  get isEmpty(): boolean {
    return this.standIns.size === 0;
  }

  wipeExcept(waiting: readonly SavedTable[]): void {
    const needed = standInsOf(waiting);
    for (const standIn of this.standIns) if (!needed.has(standIn) && this.standIns.delete(standIn)) forgetWord(standIn);
  }
}
