import { codeOf, ERRNO, invalid, StackError } from '../../../../core/runtime/errors.js';
import { mangle, MAPPED_MAJOR, unmangle } from '../../../../core/target-api/names.js';
import { type DeviceMapper, type DeviceRef, IoctlError } from '../../../ioctl/client/client.js';
import { type CommandName, NAME_BYTES, UUID_BYTES } from '../../../ioctl/codec/header.js';
import { getopt, type OptionValues } from '../../../system/text/getopt.js';

const on = { type: 'boolean' } as const;
const text = { type: 'string' } as const;
const OPTIONS = {
  columns: { ...on, short: 'c' },
  C: { ...on, short: 'C', isShortOnly: true },
  force: { ...on, short: 'f' },
  help: { ...on, short: 'h' },
  notable: { ...on, short: 'n' },
  readonly: { ...on, short: 'r' },
  verbose: { ...on, short: 'v' },
  major: { ...text, short: 'j' },
  minor: { ...text, short: 'm' },
  uuid: { ...text, short: 'u' },
  options: { ...text, short: 'o' },
  sort: { ...text, short: 'O' },
  select: { ...text, short: 'S' },
  exec: text,
  separator: text,
  table: text,
  target: text,
  manglename: text,
  concise: on,
  deferred: on,
  inactive: on,
  nameprefixes: on,
  noflush: on,
  noheadings: on,
  retry: on,
  rows: on,
  setuuid: on,
  showkeys: on,
  tree: on,
  unquoted: on,
  version: on,
  // These steer udev, device nodes and the kernel's caches, none of which exist here.
  addnodeoncreate: on,
  addnodeonresume: on,
  checks: on,
  nolockfs: on,
  noopencount: on,
  noudevrules: on,
  noudevsync: on,
  verifyudev: on,
  unbuffered: on,
  yes: { ...on, short: 'y' },
  readahead: text,
  udevcookie: text,
  uid: { ...text, short: 'U' },
  gid: { ...text, short: 'G' },
  mode: { ...text, short: 'M' },
} as const;

/** The real tool's other options. They are listed so that an abbreviation means here what it means there. */
const ABSENT = {
  ...specs(on, 'alldevices allprograms allregions area filemap foreground group histogram nogroup nomonitor nosuffix'),
  ...specs(on, 'notimesuffix precise raw region relative segments'),
  ...specs(
    text,
    'alias areas areasize bounds count follow groupid headings interval length programid regionid regions',
  ),
  ...specs(text, 'start units userdata'),
  clear: on,
};

function specs<Spec>(spec: Spec, names: string): Record<string, Spec> {
  return Object.fromEntries(names.split(' ').map((name) => [name, spec]));
}

type Options = {
  [Name in keyof typeof OPTIONS]?: OptionValues<typeof OPTIONS>[Name] extends string | undefined ? string : boolean;
};

export function parseCommandLine(args: string[]): { values: Options; positionals: string[] } {
  const { values, positionals } = getopt('dmsetup', args, { ...ABSENT, ...OPTIONS });
  const absent = Object.keys(values).find((name) => !Object.hasOwn(OPTIONS, name));
  if (absent) throw new UsageError(`--${absent} is not supported; "dmstack exec dmsetup" runs the real tool.`);
  const given = Object.entries(values).map(([name, value]) => [name, typeof value === 'string' ? value : true]);
  return { values: Object.fromEntries(given) as Options, positionals };
}

/** Printed as it is, in dmsetup's own words where it has them. */
export class UsageError extends StackError {
  constructor(message: string) {
    super('EINVAL', message);
  }
}

const IOCTL_NAMES: Partial<Record<CommandName, string>> = {
  DEV_CREATE: 'create',
  DEV_REMOVE: 'remove',
  DEV_RENAME: 'rename',
  DEV_STATUS: 'info',
  DEV_WAIT: 'waitevent',
  TABLE_LOAD: 'reload',
  TABLE_CLEAR: 'clear',
  TABLE_DEPS: 'deps',
  TARGET_MSG: 'message',
  DEV_SET_GEOMETRY: 'setgeometry',
  GET_TARGET_VERSION: 'target-version',
};

/** One run of dmsetup: its options, and the words that are left. */
export class Invocation {
  /** The devices that --select chose, in place of those that are named. */
  selected: string[] | undefined;
  /** The devices that were named by a node in /dev. */
  private readonly nodes = new Map<DeviceRef, string>();

  constructor(
    readonly dm: DeviceMapper,
    readonly command: string,
    readonly options: Options,
    readonly words: string[],
  ) {
    if (!['auto', 'none', undefined].includes(options.manglename))
      throw new UsageError(`--manglename ${options.manglename} is not supported; use auto or none.`);
  }

  /** For the daemon. */
  encode(name: string, what: 'Name' | 'UUID' = 'Name'): string {
    if (what === 'Name' && name.includes('/')) throw new UsageError(`Name "${name}" invalid. It contains "/".`);
    const encoded = this.options.manglename === 'none' ? name : mangle(name);
    if (Buffer.byteLength(encoded) >= (what === 'Name' ? NAME_BYTES : UUID_BYTES))
      throw new UsageError(`${what} "${name}" too long.`);
    return encoded;
  }

  /** For the user. */
  decode(name: string): string {
    return this.options.manglename === 'none' ? name : unmangle(name);
  }

  number(option: 'major' | 'minor'): number | undefined {
    const value = this.options[option];
    if (value !== undefined && !/^\d{1,7}$/.test(value)) throw new UsageError(`Invalid ${option} number "${value}".`);
    return value === undefined ? undefined : Number(value);
  }

  /** The device that the options name, or else the next word. */
  takeDevice(): DeviceRef {
    const ref = this.deviceByOption() ?? (this.words.length > 0 ? this.deviceByWord(this.words.shift()!) : undefined);
    if (ref === undefined) throw new UsageError('No device specified.');
    return ref;
  }

  /** Every device that is named; none if none is. */
  takeDevices(): DeviceRef[] {
    if (this.selected) return this.selected;
    const ref = this.deviceByOption();
    return ref ? [ref] : this.words.splice(0).map((word) => this.deviceByWord(word));
  }

  takeWord(what: string): string {
    const word = this.words.shift();
    if (word === undefined) throw new UsageError(`Please provide ${what}.`);
    return word;
  }

  finish(): void {
    if (this.words.length > 0)
      throw new UsageError(`Incorrect number of arguments: "${this.words[0]}" is one too many.`);
  }

  /** ENXIO may also be about a device that its table names. */
  private isMissing(ref: DeviceRef): Promise<boolean> {
    return this.dm.info(ref).then(
      () => false,
      (error) => codeOf(error) === 'ENXIO',
    );
  }

  /** Words a refusal as libdevmapper does, and adds the reason that Linux leaves in the kernel log. */
  async on<T>(ref: DeviceRef, work: Promise<T>, detail = ''): Promise<T> {
    try {
      return await work;
    } catch (error) {
      if (!(error instanceof IoctlError)) throw error;
      if (error.code === 'ENXIO' && this.nodes.has(ref) && (await this.isMissing(ref)))
        throw new UsageError(`Device ${this.nodes.get(ref)} not found`);
      const onlyAsks =
        error.command === 'DEV_STATUS' || (error.command === 'TABLE_STATUS' && this.command === 'status');
      if (onlyAsks && error.code === 'ENXIO') throw new UsageError('Device does not exist.');
      const fallback = error.command === 'DEV_SUSPEND' && this.command !== 'suspend' ? 'resume' : this.command;
      const device =
        typeof ref === 'string'
          ? `${ref} ${detail}`
          : 'major' in ref
            ? `  (${ref.major}:${ref.minor})`
            : ` ${ref.uuid}`;
      throw new UsageError(
        `device-mapper: ${IOCTL_NAMES[error.command] ?? fallback} ioctl on ${device} failed: ${ERRNO[error.code][1]}\n${error.message}`,
      );
    }
  }

  private deviceByOption(): DeviceRef | undefined {
    const major = this.number('major');
    const minor = this.number('minor');
    if (this.options.uuid !== undefined) return { uuid: this.encode(this.options.uuid, 'UUID') };
    if ((major === undefined) !== (minor === undefined)) throw invalid('give both -j MAJOR and -m MINOR');
    return major === undefined ? undefined : { major, minor: minor! };
  }

  private deviceByWord(word: string): DeviceRef {
    const minor = /^\/dev\/dm-(\d{1,7})$/.exec(word)?.[1];
    const ref = minor
      ? { major: MAPPED_MAJOR, minor: Number(minor) }
      : this.encode(word.replace(/^\/dev\/mapper\//, ''));
    if (word.startsWith('/dev/')) this.nodes.set(ref, word);
    return ref;
  }
}
