import { join } from 'node:path';
import type { Environment } from '../../core/runtime/environment.js';
import type { StateFiles } from '../system/site/files.js';
import { RecordFolder } from './record-folder.js';

const KEY = 'paths';

/** A disk that an array has shown at one LUN of one port. It holds no secret. */
export interface FoundPath {
  name: string;
  /** The name of the port with its binding, and of the portal that leads there. */
  route: string;
  portal: string;
  port: { target: string; host: string; port: number };
  lun: number;
  /** Empty if the disk reports none. */
  wwid: string;
  vendor: string;
  product: string;
  /** It is no path any more, and is kept so that it has its name if it returns. */
  isGone?: true | undefined;
}

export interface FoundRecord {
  /** How many names have been given out. */
  names: number;
  paths: FoundPath[];
}

function isSound({ name, route, portal, port, lun, wwid }: FoundPath): boolean {
  const texts = [name, route, portal, wwid, port.target, port.host];
  return texts.every((text) => typeof text === 'string') && [lun, port.port].every(Number.isInteger);
}

/** `arrays/paths.json`: the paths that arrays have shown, so that they are there while an array is away. */
export class FoundPaths {
  readonly folder: RecordFolder<FoundRecord>;
  private record: FoundRecord | undefined;

  constructor(stateFolder: string, files: StateFiles, environment: Environment) {
    this.folder = new RecordFolder(join(stateFolder, 'arrays'), files, environment, () => this.record);
  }

  get current(): FoundRecord {
    return this.record ?? { names: 0, paths: [] };
  }

  async load(): Promise<void> {
    const records = await this.folder.load(
      ({ names, paths }, key) => key === KEY && Number.isInteger(names) && paths.every(isSound),
    );
    this.record = records.get(KEY);
  }

  replace(record: FoundRecord): Promise<void> {
    return this.folder.change(
      KEY,
      () => record,
      () => (this.record = record),
    );
  }
}
