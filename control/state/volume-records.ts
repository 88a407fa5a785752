import { join } from 'node:path';
import type { VolumeSpec } from '../../conf/stack-ini.js';
import { savedLater } from '../../core/runtime/dropped.js';
import type { Environment } from '../../core/runtime/environment.js';
import { withoutSecrets } from '../../core/transports/index.js';
import type { StateFiles } from '../system/site/files.js';
import { RecordFolder } from './record-folder.js';

/** `volumes/NAME.json`: what stack.ini does not say about a volume that has been served. */
export interface VolumeRecord {
  /** As stack.ini has it, but without secrets. */
  device: string;
  /** What that stood for. */
  source: string;
  identity: string;
  uuid: string;
  suspended?: true | undefined;
  /** A command has given it a read-only table. */
  readOnly?: true | undefined;
  /** What messages have set, and the settings of stack.ini that they overrule. */
  switches?: { set: unknown; over: string } | undefined;
}

function withoutItsSecrets(record: VolumeRecord): VolumeRecord {
  return { ...record, device: withoutSecrets(record.device), source: withoutSecrets(record.source) };
}

export class VolumeRecords {
  readonly folder: RecordFolder<VolumeRecord>;
  private records = new Map<string, VolumeRecord>();

  constructor(stateFolder: string, files: StateFiles, environment: Environment) {
    this.folder = new RecordFolder(join(stateFolder, 'volumes'), files, environment, (name) => this.records.get(name));
  }

  async load(): Promise<void> {
    this.records = await this.folder.load(
      ({ device, identity }) => typeof device === 'string' && typeof identity === 'string',
    );
  }

  of(name: string): VolumeRecord | undefined {
    return this.records.get(name);
  }

  sources(): string[] {
    return [...this.records.values()].map(({ source }) => source);
  }

  /**
   * A record stays with its device, also under a new name, and ends when no section names that device any more.
   * Returns the names of those that had another device before.
   */
  follow(specs: readonly VolumeSpec[]): string[] {
    const before = new Map(this.records);
    const byDevice = new Map([...before.values()].map((record) => [withoutSecrets(record.device), record]));
    this.records.clear();
    for (const { name, device: given } of specs) {
      const device = withoutSecrets(given);
      const own = before.get(name);
      const record = own && withoutSecrets(own.device) === device ? own : byDevice.get(device);
      if (record) this.records.set(name, record);
    }
    // New files first, so that a crash leaves a record under one name or both.
    for (const name of [...this.records.keys(), ...before.keys()])
      if (before.get(name) !== this.records.get(name)) this.folder.markStale(name);
    return specs.flatMap(({ name }) => (before.has(name) && !this.records.has(name) ? name : []));
  }

  /** Resolves once it is saved, or has failed and will be tried again. */
  learn(name: string, record: VolumeRecord | undefined): Promise<void> {
    if (record) this.records.set(name, withoutItsSecrets(record));
    else this.records.delete(name);
    return this.folder.save(name).catch(savedLater);
  }

  change(name: string, change: Partial<VolumeRecord>, apply: () => void): Promise<void> {
    const upcoming = (): VolumeRecord | undefined =>
      this.records.get(name) && { ...this.records.get(name)!, ...change };
    return this.folder.change(name, upcoming, () => {
      apply();
      if (this.records.has(name)) this.records.set(name, upcoming()!);
    });
  }
}
