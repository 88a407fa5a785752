// The bindings, wwids and prkeys files, in the formats of multipath-tools. Lines that we did not write are kept.
import { join } from 'node:path';
import type { Configuration } from '../../../../conf/settings/configuration.js';
import { decodeLines } from '../../../../conf/text/encoding.js';
import { coalesced, ignore } from '../../../../core/runtime/async.js';
import type { Logger } from '../../../../core/runtime/environment.js';
import type { StateFiles } from '../../../system/site/files.js';
import { letters } from '../../../system/text/text.js';

const BINDINGS_HEADER = [
  '# Multipath bindings, Version : 1.0',
  '# dmstack maintains this file. Each line is: alias wwid',
  '#',
];
const WWIDS_HEADER = ['# Multipath wwids, Version : 1.0', '# dmstack maintains this file. Each line is: /wwid/', '#'];

const PRKEYS_HEADER = [
  '# Multipath persistent reservation keys, Version : 1.0',
  '# dmstack maintains this file. Each line is: prkey wwid',
  '#',
];

export interface ReservationKey {
  key: bigint;
  /** APTPL. */
  persists: boolean;
}

/** Undefined for anything but `0xDIGITS[:aptpl]`, and for 0, which is no key. */
export function parseReservationKey(text: string): ReservationKey | undefined {
  const [, number = '0', flag] = /^(0x[\da-f]{1,16})(:aptpl)?$/i.exec(text) ?? [];
  return BigInt(number) === 0n ? undefined : { key: BigInt(number), persists: flag !== undefined };
}

export interface NameFilePlace {
  file: string;
  /** The one that multipath.conf names, if it can only be read. */
  inherited?: string;
}

/** A file that this user cannot write gives way to one in our folder. */
export async function placeNameFile(
  name: 'bindings' | 'wwids' | 'prkeys',
  { defaults }: Configuration,
  stateFolder: string,
  files: StateFiles,
  log?: Logger,
): Promise<NameFilePlace> {
  const ours = join(stateFolder, name);
  const named = defaults.get(`${name}_file`);
  if (!named || named.text === ours) return { file: ours };
  if (await files.mayWrite(named.text)) return { file: named.text };
  const { file, line } = named.place!;
  log?.warn(`${file}:${line}: this user cannot write the ${name}_file ${named.text}, so ${ours} is used`);
  return { file: ours, inherited: named.text };
}

/** It writes nothing. */
export function loadNameFiles(
  configuration: Configuration,
  stateFolder: string,
  files: StateFiles,
  log?: Logger,
): Promise<[Bindings, Wwids, Prkeys]> {
  return Promise.all([
    placeNameFile('bindings', configuration, stateFolder, files, log).then((place) => Bindings.load(files, place)),
    placeNameFile('wwids', configuration, stateFolder, files, log).then((place) => Wwids.load(files, place)),
    placeNameFile('prkeys', configuration, stateFolder, files, log).then((place) => Prkeys.load(files, place)),
  ]);
}

class LineFile {
  lines: string[] = [];
  private hasFailed = false;

  constructor(
    private readonly files: StateFiles,
    readonly file: string,
    private readonly header: string[],
  ) {}

  async load(inherited: string | undefined): Promise<this> {
    const bytes = await this.files.read(this.file);
    this.lines = bytes?.length ? decodeLines(this.file, bytes) : [...this.header];
    if (this.lines.at(-1) === '') this.lines.pop();
    if (inherited === undefined) return this;
    // The host's own file is often for root alone, and only suggests names.
    const theirs = await this.files.read(inherited).catch(ignore);
    const known = new Set(this.lines);
    for (const line of theirs ? decodeLines(inherited, theirs) : [])
      if (!known.has(line) && !/^\s*(#|$)/.test(line)) this.lines.push(line);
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

  static async load(files: StateFiles, { file, inherited }: NameFilePlace): Promise<Bindings> {
    return new Bindings(await new LineFile(files, file, BINDINGS_HEADER).load(inherited));
  }

  has(wwid: string): boolean {
    return this.aliases.has(wwid);
  }

  isTaken(alias: string): boolean {
    return this.taken.has(alias);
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

  static async load(files: StateFiles, { file, inherited }: NameFilePlace): Promise<Wwids> {
    return new Wwids(await new LineFile(files, file, WWIDS_HEADER).load(inherited));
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

/** A capital X stands for APTPL, and a key that is taken out stays as a comment. */
export class Prkeys {
  private constructor(readonly file: LineFile) {}

  static async load(files: StateFiles, { file, inherited }: NameFilePlace): Promise<Prkeys> {
    return new Prkeys(await new LineFile(files, file, PRKEYS_HEADER).load(inherited));
  }

  of(wwid: string): ReservationKey | undefined {
    const [text = ''] = this.file.lines[this.indexOf(wwid)]?.trim().split(/\s+/) ?? [];
    return parseReservationKey(text.startsWith('0X') ? `${text}:aptpl` : text);
  }

  async set(wwid: string, key: ReservationKey | undefined): Promise<void> {
    const { lines } = this.file;
    const index = this.indexOf(wwid);
    if (key)
      lines[index < 0 ? lines.length : index] =
        `0${key.persists ? 'X' : 'x'}${key.key.toString(16).padStart(16, '0')} ${wwid}`;
    else if (index >= 0) lines[index] = `#${lines[index]!.trim().slice(1)}`;
    await this.file.save();
  }

  private indexOf(wwid: string): number {
    return this.file.lines.findIndex((line) => /^\s*[0#]x[\da-f]+\s+(\S+)/i.exec(line)?.[1] === wwid);
  }
}
