// The bindings and wwids files, in the formats of multipath-tools. Lines that we did not write are kept.
import { decodeLines } from '../../conf/encoding.js';
import { coalesced } from '../../core/async.js';
import type { StateFiles } from '../files.js';
import { letters } from '../text.js';

const BINDINGS_HEADER = [
  '# Multipath bindings, Version : 1.0',
  '# dmstack maintains this file. Each line is: alias wwid',
  '#',
];
const WWIDS_HEADER = ['# Multipath wwids, Version : 1.0', '# dmstack maintains this file. Each line is: /wwid/', '#'];

class LineFile {
  lines: string[] = [];
  private hasFailed = false;

  constructor(
    private readonly files: StateFiles,
    private readonly file: string,
    private readonly header: string[],
  ) {}

  async load(): Promise<this> {
    const bytes = await this.files.read(this.file);
    this.lines = bytes?.length ? decodeLines(bytes) : [...this.header];
    if (this.lines.at(-1) === '') this.lines.pop();
    return this;
  }

  readonly save = coalesced(async () => {
    this.hasFailed = false;
    await this.files.write(this.file, `${this.lines.join('\n')}\n`).catch((error: unknown) => {
      this.hasFailed = true;
      throw error;
    });
  });

  async retry(): Promise<void> {
    if (this.hasFailed) await this.save();
  }
}

export class Bindings {
  private readonly aliases = new Map<string, string>();
  private readonly taken = new Set<string>();

  private constructor(readonly file: LineFile) {
    for (const line of file.lines) {
      const [alias, wwid] = line.split('#', 1)[0]!.trim().split(/\s+/);
      if (!alias || !wwid || this.taken.has(alias)) continue;
      if (!this.aliases.has(wwid)) this.aliases.set(wwid, alias);
      this.taken.add(alias);
    }
  }

  static async load(files: StateFiles, file: string): Promise<Bindings> {
    return new Bindings(await new LineFile(files, file, BINDINGS_HEADER).load());
  }

  /** The bound alias, or else the one that would be bound next. */
  peek(wwid: string, prefix: string, isInUse: (alias: string) => boolean): string {
    let alias = this.aliases.get(wwid);
    for (let index = 0; alias === undefined; index++) {
      const candidate = prefix + letters(index);
      if (!this.taken.has(candidate) && !isInUse(candidate)) alias = candidate;
    }
    return alias;
  }

  /** The name is taken at once; the promise tells when that is durable. */
  bind(wwid: string, alias: string): Promise<void> {
    if (this.aliases.has(wwid)) return Promise.resolve();
    this.aliases.set(wwid, alias);
    this.taken.add(alias);
    this.file.lines.push(`${alias} ${wwid}`);
    return this.file.save();
  }
}

export class Wwids {
  private constructor(readonly file: LineFile) {}

  static async load(files: StateFiles, file: string): Promise<Wwids> {
    return new Wwids(await new LineFile(files, file, WWIDS_HEADER).load());
  }

  async add(wwid: string): Promise<void> {
    if (this.file.lines.includes(`/${wwid}/`)) return;
    this.file.lines.push(`/${wwid}/`);
    await this.file.save();
  }

  /** Comments the line out, as Linux does. Resolves with whether there was one. */
  async remove(wwid: string): Promise<boolean> {
    const index = this.file.lines.indexOf(`/${wwid}/`);
    if (index < 0) return false;
    this.file.lines[index] = `#${wwid}/`;
    await this.file.save();
    return true;
  }

  reset(wwids: readonly string[]): Promise<void> {
    this.file.lines = [...WWIDS_HEADER, ...wwids.map((wwid) => `/${wwid}/`)];
    return this.file.save();
  }
}
