import { join } from 'node:path';
import { ignore } from '../../core/runtime/async.js';
import { bestEffort, savedLater } from '../../core/runtime/dropped.js';
import type { Environment, Timer } from '../../core/runtime/environment.js';
import { at, messageOf, Outage, reworded } from '../../core/runtime/errors.js';
import { invariant } from '../../core/runtime/invariant.js';
import type { StateFiles } from '../system/site/files.js';

export const FORMAT = 1;
const MAX_FILE_BYTES = 256 * 1024 * 1024;
const RETRY_MS = 1000;
/** No record's text, for a file that a failed write may have replaced. */
const UNKNOWN = '';

export interface RecordFiles extends Pick<StateFiles, 'read' | 'list' | 'sync' | 'remove'> {
  write(file: string, text: string): Promise<void>;
}

/**
 * A folder of JSON files that follows what its owner has in memory.
 *
 * - Work on one file runs one piece at a time.
 * - A file that may differ from memory is stale, and is written again until that succeeds.
 */
export class RecordFolder<Record extends object> {
  /** Why each file that could not be read was left alone. */
  readonly unreadable = new Map<string, string>();
  /** Why the last write failed, while a file is stale. */
  problem: string | undefined;
  private readonly texts = new Map<string, string>();
  /** The last piece of work on each file that has any under way. */
  private readonly turns = new Map<string, Promise<void>>();
  private readonly stale = new Set<string>();
  private readonly writing = new Set<string>();
  private retry: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly folder: string,
    private readonly files: RecordFiles,
    private readonly environment: Environment,
    /** What the file should hold now. Undefined for none. */
    private readonly current: (key: string) => Record | undefined,
  ) {}

  fileOf(key: string): string {
    return join(this.folder, `${key}.json`);
  }

  async load(isSound: (record: Record, key: string) => boolean): Promise<Map<string, Record>> {
    const records = new Map<string, Record>();
    // The folder may not exist yet, or be read-only. The next write syncs it.
    await this.files.sync(this.folder).catch(ignore);
    for (const name of await this.files.list(this.folder)) {
      if (/\.json\.[\da-f]{8}\.tmp$/.test(name)) await this.files.remove(join(this.folder, name)).catch(bestEffort);
      if (!name.endsWith('.json')) continue;
      const key = name.slice(0, -'.json'.length);
      try {
        const text = String(await this.files.read(this.fileOf(key), MAX_FILE_BYTES));
        const record = JSON.parse(text) as Record & { format?: number };
        if (record.format !== FORMAT || !isSound(record, key)) throw new Error('this release does not know its format');
        records.set(key, record);
        this.texts.set(key, text);
      } catch (error) {
        const problem = messageOf(at(`cannot restore ${this.fileOf(key)}`, error));
        this.unreadable.set(key, problem);
        this.environment.log.warn(`${problem}; delete the file to forget it`);
      }
    }
    return records;
  }

  /** Writes what `upcoming` returns, and then calls `apply`, which makes that the current state. */
  change(key: string, upcoming: () => Record | undefined, apply: () => void): Promise<void> {
    return this.inTurn(key, async () => {
      const record = upcoming();
      try {
        await this.put(key, record);
        apply();
      } catch (error) {
        if (await this.undo(key)) throw error;
        throw reworded(
          error,
          `${messageOf(error)}; if the daemon ends before that file can be written, the change may still appear`,
        );
      }
    });
  }

  save(key: string): Promise<void> {
    return this.inTurn(key, async () => {
      this.stale.delete(key);
      try {
        await this.put(key, this.current(key));
        if (this.stale.size === 0) this.problem = undefined;
      } catch (error) {
        this.problem = messageOf(error);
        this.markStale(key);
        throw error;
      }
    });
  }

  /** For a record that is better gone than out of date. It is written again when that is possible. */
  withdraw(key: string): Promise<void> {
    return this.inTurn(key, async () => {
      this.markStale(key);
      await this.put(key, undefined);
    });
  }

  /** The next save writes the file, even if its text is the same. */
  distrust(key: string): void {
    this.texts.set(key, UNKNOWN);
  }

  markStale(key: string): void {
    this.stale.add(key);
    if (this.isClosed) return;
    this.retry ??= this.environment.clock.after(RETRY_MS, () => {
      this.retry = undefined;
      this.saveStale().catch(savedLater);
    });
  }

  /** Tries them all, and rejects with the first failure. */
  async saveStale(): Promise<void> {
    let failure: Error | undefined;
    for (const key of [...this.stale]) await this.save(key).catch((error: Error) => (failure ??= error));
    if (failure) throw failure;
  }

  /** Resolves once the work that is under way has ended, however that went. */
  async idle(): Promise<void> {
    await Promise.all(this.turns.values());
  }

  async close(): Promise<void> {
    // This is the last try, and `problem` has said why it fails.
    await this.saveStale().catch(ignore);
    await this.idle();
    this.isClosed = true;
    this.retry?.cancel();
  }

  private inTurn(key: string, work: () => Promise<void>): Promise<void> {
    const result = (this.turns.get(key) ?? Promise.resolve()).then(work);
    const end = (): void => {
      if (this.turns.get(key) === turn) this.turns.delete(key);
    };
    const turn = result.then(end, end);
    this.turns.set(key, turn);
    return result;
  }

  private async put(key: string, record: Record | undefined): Promise<void> {
    const text = record && JSON.stringify({ format: FORMAT, ...record });
    if (text === this.texts.get(key)) return;
    if (this.isClosed) throw new Outage('the daemon has stopped');
    invariant(!this.writing.has(key), 'a record was to be written twice at once');
    this.texts.set(key, UNKNOWN);
    this.writing.add(key);
    try {
      await (text ? this.files.write(this.fileOf(key), text) : this.files.remove(this.fileOf(key)));
    } finally {
      this.writing.delete(key);
    }
    this.unreadable.delete(key);
    if (text) this.texts.set(key, text);
    else this.texts.delete(key);
  }

  /** A write that failed has most often left the file as it was, which a full or read-only folder can still show. */
  private async undo(key: string): Promise<boolean> {
    try {
      const bytes = await this.files.read(this.fileOf(key), MAX_FILE_BYTES);
      const before = this.current(key);
      if (bytes?.toString() !== (before && JSON.stringify({ format: FORMAT, ...before }))) await this.put(key, before);
      else if (!bytes) this.texts.delete(key);
      else this.texts.set(key, bytes.toString());
      return true;
    } catch (error) {
      this.problem = messageOf(error);
      this.markStale(key);
      return false;
    }
  }
}
