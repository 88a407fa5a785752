import ini from 'ini';
import { type Diagnostic, didYouMean, type Place } from './text/diagnostic.js';
import { decodeLines } from './text/encoding.js';
import { parseSize } from './text/sizes.js';

export const DEFAULT_REPLAY_BYTES = 64 * 2 ** 20;
export const MIN_MEMORY_BYTES = 32 * 2 ** 20;
/** A WWID may become the name of a map. */
export const VALID_WWID = /^[!-.0-~]{1,120}$/;
const MAX_SECTIONS = 16_384;
const MAX_DIAGNOSTICS = 1000;
const MAX_PORTALS = 64;
const BLOCK = 4096;

export interface PathSpec {
  name: string;
  /** Of the uri. */
  place: Place;
  uri: string;
  wwid?: string;
  /** Seconds. */
  timeout?: number;
  vendor?: string;
  product?: string;
  revision?: string;
  serial?: string;
  node_name?: string;
  /** Set if an array has shown it, and stack.ini has no section for it. */
  array?: string;
}

export interface ArraySpec {
  name: string;
  /** Of the portals. */
  place: Place;
  portals: string[];
  /** Seconds. */
  timeout?: number;
}

export interface VolumeSpec {
  name: string;
  /** Of the device. */
  place: Place;
  device: string;
  size?: number;
  compression?: string;
  deduplication?: boolean;
  /** Bytes of unique data. */
  index_window?: number;
}

/** Where the key of a crypt device comes from. It has one of the two. */
export interface KeySpec {
  name: string;
  file?: string;
  command?: string;
}

export interface TcpAddress {
  host: string;
  port: number;
}

/** Where to serve over TCP, and under what protection. */
export interface TcpService {
  listen: TcpAddress;
  /** The folder of the certificates. */
  tls_certificates?: string | undefined;
  tls_verify_peer?: boolean | undefined;
  allow_plaintext?: boolean | undefined;
}

export type Access = 'read-write' | 'read-only' | 'hidden';

export interface ExportLimits {
  iops?: number | undefined;
  /** Bytes a second. */
  bandwidth?: number | undefined;
}

export interface Stack {
  paths: PathSpec[];
  arrays: ArraySpec[];
  volumes: VolumeSpec[];
  keys: KeySpec[];
  replayBytes: number;
  nbd: Partial<TcpService> & { default_access?: Access };
  metrics: Partial<TcpService>;
  /** By device name. */
  access: Map<string, Access>;
  /** The disks that several processes may write at once, by the names of their devices. */
  shared?: Set<string>;
  /** By device name. */
  limits?: Map<string, ExportLimits>;
  memoryBytes?: number | undefined;
}

interface Field {
  expects: string;
  /** Undefined for a value that is not valid. */
  read(text: string): unknown;
}

/** `PORT`, which means loopback, or `HOST:PORT`. */
export function parseTcpAddress(text: string): TcpAddress | undefined {
  const [, host = '127.0.0.1', port] = /^(?:(\[[\da-f:.]+\]|[\w.-]+):)?(\d{1,5})$/i.exec(text) ?? [];
  return port && Number(port) < 65_536 ? { host: host.replace(/[[\]]/g, ''), port: Number(port) } : undefined;
}

function matching(pattern: RegExp, expects: string): Field {
  return { expects, read: (text) => (pattern.test(text) ? text : undefined) };
}

/** Our own words count in any letter case. */
function keyword(pattern: RegExp, expects: string): Field {
  return { expects, read: (text) => matching(pattern, expects).read(text.toLowerCase()) };
}

function size(min: number, max: number, expects: string, off?: number): Field {
  const inRange = (bytes = NaN): number | undefined =>
    bytes >= min && bytes <= max ? bytes - (bytes % BLOCK) : undefined;
  return { expects, read: (text) => (text.toLowerCase() === 'off' ? off : inRange(parseSize(text))) };
}

const SWITCH = new Map([
  ...['on', 'yes', 'true'].map((word) => [word, true] as const),
  ...['off', 'no', 'false'].map((word) => [word, false] as const),
]);
const onOrOff: Field = { expects: 'on or off', read: (text) => SWITCH.get(text.toLowerCase()) };
const access = keyword(/^(read-write|read-only|hidden)$/, 'read-write, read-only or hidden');
const listen: Field = { expects: 'PORT or HOST:PORT', read: parseTcpAddress };
const label = matching(/^\P{Cc}{1,255}$/u, 'text of up to 255 characters');
const location = matching(/^\P{Cc}{1,4096}$/u, 'a URI or a name');
const timeout: Field = {
  expects: 'seconds, from 0.05 to 3600',
  read: (text) => (/^[\d.]+$/.test(text) && +text >= 0.05 && +text <= 3600 ? +text : undefined),
};
const portals: Field = {
  expects: `up to ${MAX_PORTALS} addresses, with spaces between them`,
  read(text) {
    const words = text.split(/,?\s+/).filter(Boolean);
    const areValid = words.every((word) => location.read(word));
    return words.length > 0 && words.length <= MAX_PORTALS && areValid ? words : undefined;
  },
};
/** A limit that is off is Infinity. */
function rate(parse: (text: string) => number | undefined, min: number, expects: string): Field {
  const read = (text: string): number | undefined => {
    // That is how networks write bits a second.
    if (/[KMG]b ?\/s$/.test(text)) return undefined;
    const value = /^(off|unlimited)$/i.test(text) ? Infinity : parse(text.replace(/ ?\/s$/i, ''));
    return value !== undefined && value >= min ? value : undefined;
  };
  return { expects, read };
}

function parseCount(text: string): number | undefined {
  const [, digits, thousands] = /^(\d{1,9}) ?(k)?$/i.exec(text) ?? [];
  return digits === undefined ? undefined : Number(digits) * (thousands ? 1000 : 1);
}

const FIELDS: Record<string, Record<string, Field>> = {
  path: {
    uri: location,
    wwid: matching(VALID_WWID, 'up to 120 ASCII characters, without spaces or "/"'),
    timeout,
    vendor: label,
    product: label,
    revision: label,
    serial: label,
    node_name: label,
  },
  array: { portals, timeout },
  volume: {
    device: location,
    size: size(BLOCK, 2 ** 52, 'a size from 4K to 4P, such as 100G'),
    compression: keyword(
      /^(auto|off|lz4|zstd(:(-\d{1,5}|1?\d|2[0-2]))?)$/,
      'auto, off, lz4, zstd or zstd:LEVEL, with a level up to 22',
    ),
    deduplication: onOrOff,
    index_window: size(2 ** 20, 2 ** 40, 'a size from 1M to 1T'),
  },
  key: {
    file: matching(/^\P{Cc}{1,4096}$/u, 'the name of a file'),
    command: matching(/^\P{Cc}{1,4096}$/u, 'a program and its arguments'),
  },
  multipath: { replay: size(0, 2 ** 32, 'off, or a size up to 4G, such as 64M', 0) },
  nbd: {
    listen,
    tls_certificates: matching(/^\P{Cc}{1,4096}$/u, 'a folder'),
    tls_verify_peer: onOrOff,
    allow_plaintext: onOrOff,
    default_access: access,
  },
  export: {
    access: keyword(/^(read-write|shared|read-only|hidden)$/, 'read-write, shared, read-only or hidden'),
    iops: rate(parseCount, 1, 'off, or a whole number of requests a second from 1, such as 500'),
    bandwidth: rate(parseSize, BLOCK, 'off, or bytes a second from 4K, such as 100M'),
  },
  daemon: { memory: size(MIN_MEMORY_BYTES, 2 ** 42, 'a size from 32M to 4T, such as 1G') },
  metrics: { listen, allow_plaintext: onOrOff },
};
/** The kinds that have names, each with the keys of which it needs one. Only an export may have several. */
const REQUIRED: Record<string, string[] | undefined> = {
  path: ['uri'],
  array: ['portals'],
  volume: ['device'],
  key: ['file', 'command'],
  export: ['access', 'iops', 'bandwidth'],
};
const SECTION_FORMS =
  '[array.NAME], [path.NAME], [volume.NAME], [key.NAME], [export.NAME], [daemon], [multipath], [nbd] or [metrics]';

const PUBLIC_KEYS = Object.values(FIELDS)
  .flatMap(Object.keys)
  .filter((key) => key !== 'command' && key !== 'portals');

/** A diagnostic repeats its line only up to where a secret could begin: in a URI, a command, or an unknown setting. */
function shownPartOf(line: string): string {
  const [start = '', key = ''] = /^\s*([\w-]*)\s*=?\s*/.exec(line) ?? [];
  const isPublic = line.trimStart().startsWith('[') || PUBLIC_KEYS.includes(key.toLowerCase());
  if (!isPublic) return start === line ? line : `${start}...`;
  return line.replace(/(?<=:\/\/).+|(?<==\s*)[^=/]*:.*@.*/s, '...');
}

/** The text that was typed. `ini` gets no quotes, because it would read what they hold as JSON. */
function textOf(written: string, quoted: string | undefined): string {
  if (quoted?.startsWith("'")) return quoted.slice(1, -1);
  if (quoted) return quoted.slice(1, -1).replace(/\\(.)/g, (pair, mark) => (mark === '"' ? '"' : pair));
  return ini.unsafe(written.replace(/\\(?![;#])/g, '\\\\'));
}

interface IniSection {
  kind: string;
  name: string;
  place: Place;
  values: Record<string, unknown>;
  places: Map<string, Place>;
}

class StackReader {
  readonly diagnostics: Diagnostic[] = [];
  readonly sections = new Map<string, IniSection>();
  /** Null inside a section that was refused. */
  private current: IniSection | null | undefined;

  readLine(file: string, line: number, text: string): void {
    const trimmed = text.trim();
    if (trimmed === '' || /^[;#]/.test(trimmed)) return;
    const place = { file, line, column: text.search(/\S/) + 1, source: shownPartOf(text) };
    if (trimmed.startsWith('[')) this.current = this.readHeader(trimmed, place) ?? null;
    else if (this.current !== null) this.readSetting(trimmed, place);
  }

  finish(): void {
    for (const { kind, name, place, places } of this.sections.values()) {
      const required = REQUIRED[kind];
      const given = required?.filter((key) => places.has(key)) ?? [];
      if (required && given.length === 0)
        this.reject(
          place,
          'incomplete',
          `[${kind}.${name}] has no ${required.join(' or ')}`,
          `add "${required[0]} = ..."`,
        );
      if (given.length > 1 && kind !== 'export')
        this.reject(place, 'duplicate', `[${kind}.${name}] has both ${given.join(' and ')}`, 'remove one of them');
    }
  }

  private readHeader(text: string, place: Place): IniSection | void {
    const [, word, name = ''] = /^\[\s*([^.\]]*?)(?:\.([^\]]*?))?\s*\]\s*(?:[;#].*)?$/.exec(text.slice(0, 1000)) ?? [];
    const kind = word?.toLowerCase();
    if (kind === undefined)
      return this.reject(
        place,
        'syntax',
        'this is not a whole section header',
        `write ${SECTION_FORMS}, alone on its line`,
      );
    if (!Object.hasOwn(FIELDS, kind))
      return this.reject(
        place,
        'unknown-section',
        `there is no section "${kind}"`,
        didYouMean(kind, Object.keys(FIELDS), `write ${SECTION_FORMS}`),
      );
    const isDisk = kind === 'export' && /^\w[\w.+-]*\/\w[\w.+-]*(@\w[\w.+-]*)?$/.test(name);
    if (REQUIRED[kind] ? !(isDisk || /^\w[\w.+-]{0,126}$/.test(name)) || name === 'control' : name !== '') {
      const fix = REQUIRED[kind]
        ? `write [${kind}.NAME], with up to 127 letters, digits and "_.+-"`
        : `write [${kind}]`;
      return this.reject(place, 'invalid-name', `"${name}" is not a valid name for a ${kind} section`, fix);
    }
    const earlier = this.sections.get(`${kind}.${name}`);
    if (earlier)
      return this.reject(
        place,
        'duplicate',
        `the same section begins on line ${earlier.place.line}`,
        'rename one, or join them',
      );
    if (this.sections.size >= MAX_SECTIONS)
      return this.reject(place, 'limit', `more than ${MAX_SECTIONS} sections`, 'use several daemons');
    const section = { kind, name, place, values: {}, places: new Map<string, Place>() };
    this.sections.set(`${kind}.${name}`, section);
    return section;
  }

  private readSetting(text: string, place: Place): void {
    const [, word, written] = /^([^=:]*)=(.*)$/s.exec(text)?.map((part) => part.trim()) ?? [];
    const key = word?.toLowerCase();
    if (key === undefined || written === undefined)
      return this.reject(place, 'syntax', 'the line has no "="', 'write KEY = VALUE, or start a comment with ";"');
    if (!this.current)
      return this.reject(place, 'syntax', `"${key}" comes before any section`, `put ${SECTION_FORMS} above it`);
    const { kind, values, places } = this.current;
    const fields = FIELDS[kind]!;
    if (!Object.hasOwn(fields, key)) {
      return this.reject(
        place,
        'unknown-keyword',
        `"${key}" is not a key of a ${kind} section`,
        didYouMean(key, Object.keys(fields), `use one of ${Object.keys(fields).join(', ')}`),
      );
    }
    if (places.has(key))
      return this.reject(
        place,
        'duplicate',
        `${key} is also set on line ${places.get(key)!.line}`,
        'remove one of them',
      );
    const at = { ...place, column: place.column + text.length - written.length };
    places.set(key, at);
    const quoted = /^("(?:[^"\\]|\\.)*"|'[^']*')\s*(?:[;#].*)?$/.exec(written)?.[1];
    if (!quoted && /^["'“”‘’]/.test(written))
      return this.reject(at, 'syntax', 'the quotes do not match, or are typographic', 'use a pair of plain " quotes');
    if (!quoted && /^[^;#]*[^\s\\;#][;#]/.test(written))
      return this.reject(
        at,
        'syntax',
        'a ";" or "#" would cut the value short',
        'quote the value, or put a space before the comment',
      );
    values[key] = fields[key]!.read(textOf(written, quoted));
    if (values[key] === undefined)
      this.reject(
        at,
        'invalid-value',
        `${key} has ${written === '' ? 'no value' : 'a value that is not valid'}`,
        `use ${fields[key]!.expects}`,
      );
  }

  private reject(place: Place, code: string, cause: string, fix: string): void {
    if (this.diagnostics.length < MAX_DIAGNOSTICS)
      this.diagnostics.push({ ...place, severity: 'error', code, cause, fix });
  }
}

/** The stack counts only if there are no diagnostics. It throws for bytes that are not text. */
export function parseStack(file: string, bytes: Uint8Array): { stack: Stack; diagnostics: Diagnostic[] } {
  const reader = new StackReader();
  decodeLines(file, bytes).forEach((text, index) => reader.readLine(file, index + 1, text));
  reader.finish();
  const named = <Spec>(wanted: string): Spec[] =>
    [...reader.sections.values()]
      .filter(({ kind }) => kind === wanted)
      .map(({ name, values, places }) => ({ ...values, name, place: places.get(REQUIRED[wanted]![0]!) }) as Spec);
  // The device of VOLUME/DISK is called VOLUME:DISK.
  const exports = named<ExportLimits & { name: string; access?: Access | 'shared' }>('export').map((section) => ({
    ...section,
    name: section.name.replace('/', ':'),
  }));
  const exported = exports.flatMap(({ name, access }) => (access ? [[name, access] as const] : []));
  const limited = exports.filter(({ iops, bandwidth }) => iops ?? bandwidth);
  const unlessOff = (limit: number | undefined): number | undefined => (limit === Infinity ? undefined : limit);
  const stack: Stack = {
    paths: named('path'),
    arrays: named('array'),
    volumes: named('volume'),
    keys: named('key'),
    replayBytes: (reader.sections.get('multipath.')?.values.replay as number | undefined) ?? DEFAULT_REPLAY_BYTES,
    nbd: reader.sections.get('nbd.')?.values ?? {},
    metrics: reader.sections.get('metrics.')?.values ?? {},
    access: new Map(exported.map(([name, access]) => [name, access === 'shared' ? 'read-write' : access])),
    shared: new Set(exported.flatMap(([name, access]) => (access === 'shared' ? name : []))),
    limits: new Map(
      limited.map(({ name, iops, bandwidth }) => [name, { iops: unlessOff(iops), bandwidth: unlessOff(bandwidth) }]),
    ),
    memoryBytes: reader.sections.get('daemon.')?.values.memory as number | undefined,
  };
  return { stack, diagnostics: reader.diagnostics };
}
