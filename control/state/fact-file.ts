import { join } from 'node:path';
import type { FactStore, SavedFacts } from '../../core/mapper/index.js';
import type { Environment } from '../../core/runtime/environment.js';
import type { StateFiles } from '../system/site/files.js';
import { RecordFolder } from './record-folder.js';

const KEY = 'ranges';

function isSound({ anchors, ranges, facts }: SavedFacts): boolean {
  return (
    anchors.every(Array.isArray) && ranges.every(({ disk }) => typeof disk === 'string') && facts instanceof Object
  );
}

/** `facts/ranges.json`: what the mapper remembers about ranges of disks. */
export class FactFile {
  readonly folder: RecordFolder<{ ranges: SavedFacts[] }>;
  private ranges: SavedFacts[] = [];

  constructor(
    stateFolder: string,
    files: StateFiles,
    environment: Environment,
    private readonly store: FactStore,
  ) {
    const current = (): { ranges: SavedFacts[] } | undefined =>
      this.ranges.length > 0 ? { ranges: this.ranges } : undefined;
    // Clients' writes wait for this file, as when a member of an array fails.
    const reserving = {
      ...files,
      write: (file: string, text: string) => files.writeReserved(file, text),
    };
    this.folder = new RecordFolder(join(stateFolder, 'facts'), reserving, environment, current);
  }

  async load(): Promise<void> {
    const files = await this.folder.load(({ ranges }, key) => key === KEY && ranges.every(isSound));
    this.ranges = files.get(KEY)?.ranges ?? [];
    this.store.load(this.ranges);
    this.store.write = (ranges) => {
      this.ranges = ranges;
      return this.folder.save(KEY);
    };
  }
}
