import { join } from 'node:path';
import { savedLater } from '../../core/runtime/dropped.js';
import type { Environment } from '../../core/runtime/environment.js';
import type { StateFiles } from '../system/site/files.js';
import { RecordFolder } from './record-folder.js';

/** `groups/ID.json`: the system ID that a volume group had when it was last activated here. By that, LVM gives it to one host. */
export class SystemIds {
  readonly folder: RecordFolder<{ systemId: string }>;
  private records = new Map<string, { systemId: string }>();

  constructor(stateFolder: string, files: StateFiles, environment: Environment) {
    this.folder = new RecordFolder(join(stateFolder, 'groups'), files, environment, (id) => this.records.get(id));
  }

  async load(): Promise<void> {
    this.records = await this.folder.load(({ systemId }) => typeof systemId === 'string');
  }

  of(groupId: string): string | undefined {
    return this.records.get(groupId)?.systemId;
  }

  /** Resolves once it is saved, or has failed and will be tried again. */
  learn(groupId: string, systemId: string): Promise<void> {
    this.records.set(groupId, { systemId });
    return this.folder.save(groupId).catch(savedLater);
  }
}
