import { join } from 'node:path';
import { savedLater } from '../../../core/runtime/dropped.js';
import type { Environment } from '../../../core/runtime/environment.js';
import type { StateFiles } from '../../system/site/files.js';
import { keyOf, RecordFolder, withSeals } from '../../state/index.js';

/** `holds/HASH.json`: how a daemon that was killed knows that the holder is itself. */
export interface ReservationRecord {
  disk: string;
  /** The names under which the storage may know us. */
  names: string[];
  vacancy?: string | undefined;
}

export class ReservationRecords {
  readonly folder: RecordFolder<ReservationRecord>;
  private records = new Map<string, ReservationRecord>();
  private readonly copies = new Map<string, boolean>();

  constructor(stateFolder: string, files: StateFiles, environment: Environment) {
    const sealed = withSeals(files, this.copies);
    this.folder = new RecordFolder(join(stateFolder, 'holds'), sealed, environment, (key) => this.records.get(key));
  }

  async load(): Promise<void> {
    this.records = await this.folder.load(({ disk, names }, key) => keyOf(disk) === key && Array.isArray(names));
    // The daemon that wrote a record which was copied here may still be the holder.
    for (const key of [...this.records.keys()].filter((each) => this.copies.get(this.folder.fileOf(each)))) {
      this.records.delete(key);
      this.folder.distrust(key);
      await this.folder.save(key).catch(savedLater);
    }
  }

  of(disk: string): ReservationRecord | undefined {
    return this.records.get(keyOf(disk));
  }

  /** A full state folder must not keep a volume down. Without the record, a restart only needs a takeover. */
  set(disk: string, record: Omit<ReservationRecord, 'disk'> | undefined): Promise<void> {
    if (record) this.records.set(keyOf(disk), { disk, ...record });
    else this.records.delete(keyOf(disk));
    return this.folder.save(keyOf(disk)).catch(savedLater);
  }
}
