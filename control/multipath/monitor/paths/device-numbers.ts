import { coalesced } from '../../../../core/runtime/async.js';
import { invalid } from '../../../../core/runtime/errors.js';
import type { StateFiles } from '../../../system/site/files.js';

const SCSI_MAJORS = [8, 65, 66, 67, 68, 69, 70, 71, 128, 129, 130, 131, 132, 133, 134, 135];
/** Linux hands out this major for disks that have no range of their own. */
const OTHER_MAJOR = 259;

/** The number that Linux gives a disk of this name, if it is named like one. */
function scsiNumber(name: string): string | undefined {
  const suffix = /^sd([a-z]{1,3})$/.exec(name)?.[1];
  if (!suffix) return undefined;
  const index = [...suffix].reduce((sum, letter) => sum * 26 + letter.charCodeAt(0) - 96, 0) - 1;
  return `${SCSI_MAJORS[(index >> 4) & 15]}:${((index & 15) << 4) | (index & 0xfff00)}`;
}

/** Numbers paths. A name keeps its number for good. */
export class PathNumbers {
  private isSaved = true;

  private constructor(
    private readonly files: StateFiles,
    private readonly file: string,
    private readonly minors: Map<string, number>,
  ) {}

  static async load(files: StateFiles, file: string): Promise<PathNumbers> {
    const lines = (await files.read(file))?.toString().split('\n').filter(Boolean) ?? [];
    const entries = lines.map((line, index): [string, number] => {
      const [, name, minor] = /^(\S+) (\d+)\s*$/.exec(line) ?? [];
      if (!name)
        throw invalid(
          `${file}:${index + 1}: expected "NAME MINOR"; correct the line, or delete the file to number the paths anew`,
        );
      return [name, Number(minor)];
    });
    return new PathNumbers(files, file, new Map(entries));
  }

  assign(names: readonly string[]): Map<string, string> {
    const { minors } = this;
    const newcomers = names.filter((name) => !scsiNumber(name) && !minors.has(name));
    let next = [...minors.values()].reduce((highest, minor) => Math.max(highest, minor), -1) + 1;
    for (const name of newcomers) minors.set(name, next++);
    if (newcomers.length > 0) this.isSaved = false;
    return new Map(names.map((name) => [name, scsiNumber(name) ?? `${OTHER_MAJOR}:${minors.get(name)}`]));
  }

  readonly saveIfChanged = coalesced(async () => {
    if (this.isSaved) return;
    const { size } = this.minors;
    await this.files.write(this.file, [...this.minors].map(([name, minor]) => `${name} ${minor}\n`).join(''));
    this.isSaved = size === this.minors.size;
  });
}
