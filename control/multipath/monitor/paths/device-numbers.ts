// The device numbers and SCSI addresses of paths, which they keep for good.
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { coalesced } from '../../../../core/runtime/async.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { splitDiskUri } from '../../../../core/transports/index.js';
import type { StateFiles } from '../../../system/site/files.js';
import type { Path } from './path.js';

const SCSI_MAJORS = [8, 65, 66, 67, 68, 69, 70, 71, 128, 129, 130, 131, 132, 133, 134, 135];
/** Linux hands out this major for disks that have no range of their own. */
const OTHER_MAJOR = 259;
const MAX_FILE_BYTES = 256 * 2 ** 20;

/** The number that Linux gives a disk of this name, if it is named like one. */
function scsiNumber(name: string): string | undefined {
  const suffix = /^sd([a-z]{1,3})$/.exec(name)?.[1];
  if (!suffix) return undefined;
  const index = [...suffix].reduce((sum, letter) => sum * 26 + letter.charCodeAt(0) - 96, 0) - 1;
  return `${SCSI_MAJORS[(index >> 4) & 15]}:${((index & 15) << 4) | (index & 0xfff00)}`;
}

/** A file of `KEY NUMBER` lines. Keys that are equal up to their last `/` count up together, from 0. */
class NumberFile {
  private readonly numbers = new Map<string, number>();
  private readonly nextIn = new Map<string, number>();
  private savedCount = 0;

  private constructor(
    private readonly files: StateFiles,
    private readonly file: string,
  ) {}

  static async load(files: StateFiles, file: string): Promise<NumberFile> {
    const loaded = new NumberFile(files, file);
    const lines = (await files.read(file, MAX_FILE_BYTES))?.toString().split('\n').filter(Boolean) ?? [];
    for (const [index, line] of lines.entries()) {
      const [, key, number] = /^(\S+) (\d+)\s*$/.exec(line) ?? [];
      if (!key)
        throw invalid(
          `${file}:${index + 1}: expected "NAME NUMBER"; correct the line, or delete the file to number the paths anew`,
        );
      loaded.give(key, Number(number));
    }
    loaded.savedCount = loaded.numbers.size;
    return loaded;
  }

  of(key: string): number {
    return this.numbers.get(key) ?? this.give(key);
  }

  readonly saveIfChanged = coalesced(async () => {
    const { size } = this.numbers;
    if (size === this.savedCount) return;
    await this.files.write(this.file, [...this.numbers].map(([key, number]) => `${key} ${number}\n`).join(''));
    this.savedCount = size;
  });

  private give(key: string, saved?: number): number {
    const series = key.slice(0, key.lastIndexOf('/') + 1);
    const next = this.nextIn.get(series) ?? 0;
    const number = saved ?? next;
    this.numbers.set(key, number);
    this.nextIn.set(series, Math.max(next, number + 1));
    return number;
  }
}

function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 16);
}

export class PathNumbers {
  private constructor(
    private readonly minors: NumberFile,
    private readonly addresses: NumberFile,
  ) {}

  static async load(files: StateFiles, stateFolder: string): Promise<PathNumbers> {
    const load = (name: string): Promise<NumberFile> => NumberFile.load(files, join(stateFolder, name));
    return new PathNumbers(...(await Promise.all([load('path-numbers'), load('path-addresses')])));
  }

  /** `MAJOR:MINOR`. */
  numberOf(name: string): string {
    return scsiNumber(name) ?? `${OTHER_MAJOR}:${this.minors.of(name)}`;
  }

  /** `HOST:CHANNEL:TARGET:LUN`. Paths to one disk get different hosts, and disks different LUNs. */
  addressOf({ name, spec, link }: Path): string {
    const { protocol, label, lun } = link.endpoint;
    const { addresses } = this;
    if (protocol === 'iscsi' || protocol === 'nvme')
      return `${addresses.of(`session/${digestOf(splitDiskUri(label).route)}`)}:0:0:${lun}`;
    const disk = `disk/${spec.wwid ?? name}`;
    return `${addresses.of(`${disk}/${name}`)}:0:0:${addresses.of(disk)}`;
  }

  async saveIfChanged(): Promise<void> {
    await Promise.all([this.minors.saveIfChanged(), this.addresses.saveIfChanged()]);
  }
}
