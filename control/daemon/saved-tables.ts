import { mkdir, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Mutex } from '../../core/async.js';
import { at, messageOf } from '../../core/errors.js';
import { escapeWord } from '../../core/mapper/arguments.js';
import type { MappedDevice } from '../../core/mapper/mapped-device.js';
import type { Mapper } from '../../core/mapper/mapper.js';
import type { TableLine } from '../../core/mapper/table.js';
import { readExisting, syncFolder, writeAtomically } from '../files.js';
import type { DeviceMapper } from '../ioctl/client.js';

const FORMAT = 1;
const MAX_FILE_BYTES = 256 * 1024 * 1024;

/** `tables/MINOR.json`. Its lines name devices in ways that outlast their numbers. */
interface SavedDevice {
  format: number;
  name: string;
  uuid: string;
  minor: number;
  readOnly: boolean;
  /** For each device number in `lines`: the file, URI, path or mapped device that it stood for. */
  devices: Record<string, { source: string; uuid?: string }>;
  lines: TableLine[];
  /** Why only its user can bring it back. Such a device has no lines. */
  lostBecause?: string | undefined;
}

function describe(device: MappedDevice): SavedDevice | undefined {
  const { name, uuid, minor, live } = device;
  if (!live || device.removed || device.removeWhenClosed) return undefined;
  const devices = [...live.dependencies].map(
    ([number, entry]) =>
      [number, { source: entry.source(), uuid: (entry.device as Partial<MappedDevice>).uuid || undefined }] as const,
  );
  const forms = live.targets.map((target) => target.saved?.() ?? target.table());
  const lostBecause = forms.find((form) => typeof form !== 'string')?.lostBecause;
  return {
    format: FORMAT,
    name,
    uuid,
    minor,
    readOnly: live.readOnly,
    devices: Object.fromEntries(devices),
    lines: lostBecause ? [] : live.lines('table').map((line, i) => ({ ...line, parameters: forms[i] as string })),
    lostBecause,
  };
}

function originsOf({ lines, devices }: SavedDevice, types: string[]): (string | undefined)[] {
  return lines
    .filter(({ type }) => types.includes(type))
    .map(({ parameters }) => devices[parameters.split(' ', 1)[0]!]?.source);
}

/** Keeps the live tables that users made, and brings them back. One that cannot come back yet waits for its devices. */
export class SavedTables {
  private readonly folder: string;
  /** By minor: what the file holds, and whose it is. */
  private readonly written = new Map<number, { device: MappedDevice; name: string; text: string }>();
  private readonly waiting = new Map<number, { saved: SavedDevice; problem?: string; reported?: string }>();
  private readonly turns = new Map<number, Mutex>();

  constructor(
    stateFolder: string,
    private readonly mapper: Mapper,
    private readonly dm: DeviceMapper,
    /** Whether stack.ini makes the device. */
    private readonly isManaged: (device: MappedDevice) => boolean,
  ) {
    this.folder = join(stateFolder, 'tables');
  }

  async load(): Promise<void> {
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    for (const name of (await readdir(this.folder)).filter((file) => /^\d+\.json$/.test(file))) {
      const minor = parseInt(name);
      this.mapper.reservedMinors.add(minor);
      try {
        const saved = JSON.parse(
          (await readExisting(join(this.folder, name), MAX_FILE_BYTES)).toString(),
        ) as SavedDevice;
        if (saved.format !== FORMAT || saved.minor !== minor) throw new Error('this release does not know its format');
        this.waiting.set(minor, { saved });
      } catch (error) {
        this.mapper.environment.log.warn(
          `${messageOf(at(`cannot restore ${join(this.folder, name)}`, error))}; delete the file to forget it`,
        );
      }
    }
  }

  /** Restores what it can, and resolves with whether that was anything. Lower devices come first, since the others fail until then. */
  async restore(): Promise<boolean> {
    const before = this.waiting.size;
    for (const [minor, entry] of [...this.waiting].sort(([one], [other]) => one - other)) {
      const { saved } = entry;
      try {
        if (saved.lostBecause) throw new Error(saved.lostBecause);
        this.requireSnapshotsFirst(saved);
        await this.dm.create(saved.name, this.linesOf(saved), saved);
      } catch (error) {
        entry.problem = messageOf(error);
        continue;
      }
      this.waiting.delete(minor);
      this.mapper.reservedMinors.delete(minor);
      this.written.set(minor, { device: this.mapper.withMinor(minor)!, name: saved.name, text: JSON.stringify(saved) });
    }
    return this.waiting.size < before;
  }

  reportWaiting(): void {
    for (const [minor, entry] of this.waiting) {
      if (entry.reported === entry.problem) continue;
      entry.reported = entry.problem;
      this.mapper.environment.log.warn(
        `${entry.saved.name}: not restored: ${entry.problem}; ${entry.saved.lostBecause ? 'create it again' : 'it is tried again when a device appears'}, or delete ${this.fileOf(minor)} to forget it`,
      );
    }
  }

  /** Resolves once the device's present state is durable. */
  readonly save = async (device: MappedDevice): Promise<void> => {
    const renamed = this.written.get(device.minor)?.name !== device.name;
    await this.saveOne(device);
    // A new device takes the place of one that never came back.
    const replaced = [...this.waiting].filter(
      ([minor, { saved }]) => device.live && (saved.name === device.name || minor === device.minor),
    );
    for (const [minor] of replaced) {
      this.waiting.delete(minor);
      this.mapper.reservedMinors.delete(minor);
      if (minor !== device.minor) await rm(this.fileOf(minor), { force: true });
    }
    if (!renamed || device.openCount === 0) return;
    const isAbove = ({ live }: MappedDevice): boolean =>
      [...(live?.dependencies.values() ?? [])].some((entry) => entry.device === device);
    await Promise.all(
      this.mapper
        .devices()
        .filter(isAbove)
        .map((upper) => this.saveOne(upper)),
    );
  };

  private saveOne(device: MappedDevice): Promise<void> {
    const { minor } = device;
    const turn = this.turns.get(minor) ?? new Mutex();
    this.turns.set(minor, turn);
    return turn.run(async () => {
      if (this.mapper.isClosing) return;
      const saved = this.isManaged(device) ? undefined : describe(device);
      const [text, known] = [JSON.stringify(saved), this.written.get(minor)];
      if (saved ? text === known?.text : known?.device !== device) return;
      if (saved) await writeAtomically(this.fileOf(minor), text);
      else await rm(this.fileOf(minor), { force: true }).then(() => syncFolder(this.folder));
      if (saved) this.written.set(minor, { device, name: device.name, text });
      else this.written.delete(minor);
    });
  }

  /** A write to an origin would silently change each snapshot of it that is not back yet. */
  private requireSnapshotsFirst(device: SavedDevice): void {
    const written = originsOf(device, ['snapshot-origin', 'snapshot-merge']);
    if (written.length === 0) return;
    for (const { saved } of this.waiting.values()) {
      if (saved !== device && originsOf(saved, ['snapshot']).some((origin) => written.includes(origin)))
        throw new Error(`its snapshot ${saved.name} must come back first`);
    }
  }

  private linesOf({ lines, devices }: SavedDevice): TableLine[] {
    const nameOf = (number: string): string => {
      const { source, uuid } = devices[number]!;
      if (!source.startsWith('/dev/mapper/')) return escapeWord(source);
      // A map may have been given another alias since, and its old one may now be another disk's.
      const lower = uuid ? this.mapper.withUuid(uuid) : this.mapper.named(source.slice('/dev/mapper/'.length));
      if (!lower?.live) throw new Error(`${source} does not exist`);
      return escapeWord(`/dev/mapper/${lower.name}`);
    };
    const restore = (parameters: string): string =>
      parameters.replace(/(?<!\S)\d+:\d+(?!\S)/g, (number) => (devices[number] ? nameOf(number) : number));
    return lines.map((line) => ({ ...line, parameters: restore(line.parameters) }));
  }

  private fileOf(minor: number): string {
    return join(this.folder, `${minor}.json`);
  }
}
