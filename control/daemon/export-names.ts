import type { MappedDevice, MapperEvent, Mapper } from '../../core/mapper/index.js';
import { coalesced } from '../../core/runtime/async.js';
import { messageOf } from '../../core/runtime/errors.js';
import { isDiskDevice } from '../../core/target-api/disk-names.js';
import { hostFiles } from '../system/site/files.js';

const MAX_RECORDS = 65_536;

/** The end of a disk's UUID changes with a rollback. */
function keyOfDisk(uuid: string): string {
  return `uuid ${uuid.slice(0, uuid.lastIndexOf('-'))}`;
}

/** A device that has no UUID is a saved one, which keeps its minor. */
function keyOf({ uuid, minor }: MappedDevice): string {
  if (isDiskDevice({ uuid })) return keyOfDisk(uuid);
  return uuid ? `uuid ${uuid}` : `minor ${minor}`;
}

/**
 * Remembers for each device the `[export.NAME]` section that it last bore the name of. That is noted when the two first
 * meet, so no rename waits for it, and a map is known that comes back from a restart under another alias.
 */
export class ExportNames {
  private records = new Map<string, string>();
  private readonly keys = new WeakMap<MappedDevice, string>();
  private sections: ReadonlyMap<string, unknown> = new Map();
  private isSaved = true;

  constructor(
    private readonly file: string,
    private readonly mapper: Mapper,
    /** A volume has its name from stack.ini, and another minor at each start. */
    private readonly isVolume: (device: MappedDevice) => boolean,
    private readonly uuidOfDisk: (name: string) => string | undefined,
  ) {}

  async load(): Promise<void> {
    try {
      this.records = new Map(JSON.parse(String((await hostFiles.read(this.file)) ?? '[]')) as [string, string][]);
    } catch (error) {
      const fix = 'give each renamed device an [export.NAME] section under its new name';
      this.mapper.environment.log.warn(`${this.file}: ${messageOf(error)}; ${fix}`);
    }
  }

  sectionOf(device: MappedDevice): string | undefined {
    return this.isVolume(device) ? undefined : this.records.get(keyOf(device));
  }

  /** Also of a volume's disk or snapshot that has no device now. */
  sectionOfDisk(name: string): string | undefined {
    if (this.records.size === 0) return undefined;
    const uuid = this.mapper.named(name)?.uuid ?? this.uuidOfDisk(name);
    return uuid && this.records.get(keyOfDisk(uuid));
  }

  /** Whether a device that is no volume has had that section's name, even one that is not there now. */
  isBorne(section: string): boolean {
    return [...this.records.values()].includes(section);
  }

  /** Also of those that are not there now, as just after a start. */
  sectionsOfPartitions({ uuid }: MappedDevice): string[] {
    if (!uuid) return [];
    return [...this.records].flatMap(([key, section]) =>
      /^uuid part\d+-(.*)/s.exec(key)?.[1] === uuid ? section : [],
    );
  }

  configure(sections: ReadonlyMap<string, unknown>): void {
    this.sections = sections;
    for (const [key, name] of this.records) if (!sections.has(name)) this.note(key, undefined);
    for (const device of this.mapper.devices()) this.review(device);
    void this.save();
  }

  follow({ action, device }: MapperEvent): void {
    // A saved device is added with its table. This one is new, and has only the number of an earlier one.
    if (action === 'add' && !device.live) this.note(`minor ${device.minor}`, undefined);
    if (action !== 'remove') this.review(device);
    if (!this.isSaved) void this.save();
  }

  /** It never rejects. After a failure, the next event tries again. */
  readonly save = coalesced(async () => {
    if (this.isSaved) return;
    this.isSaved = true;
    await hostFiles.write(this.file, JSON.stringify([...this.records])).catch((error: unknown) => {
      this.isSaved = false;
      this.mapper.environment.log.warn(messageOf(error));
    });
  });

  private review(device: MappedDevice): void {
    if (this.isVolume(device)) return;
    const key = keyOf(device);
    // It may just have been given its UUID.
    const formerSection = this.records.get(this.keys.get(device) ?? key);
    this.keys.set(device, key);
    this.note(key, this.sections.has(device.name) ? device.name : formerSection);
  }

  private note(key: string, section: string | undefined): void {
    const { records } = this;
    if (records.get(key) === section) return;
    this.isSaved = false;
    records.delete(key);
    if (section !== undefined) records.set(key, section);
    if (records.size > MAX_RECORDS) records.delete(records.keys().next().value!);
  }
}
