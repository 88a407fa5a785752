import type { VolumeSpec } from '../../../conf/stack-ini.js';
import type { BlockDevice } from '../../../core/block/block-device.js';
import { BLOCK } from '../../../core/volume/index.js';
import type { Intent, MappedDevice } from '../../../core/mapper/index.js';
import { invalid, LeaseHeld, reworded, StackError } from '../../../core/runtime/errors.js';
import type { Takeover } from '../fencing/index.js';
import { NotYet } from '../../state/index.js';
import { ManagedVolume, type VolumeSite } from './managed-volume.js';
import type { RetryLoop } from './retry-loop.js';

function describeProblem({ spec: { name, place }, retryLoop }: ManagedVolume): string {
  return `${place.file}:${place.line}: volume ${name}: ${retryLoop.problem!.message}`;
}

/** The volumes of stack.ini, and those that it no longer lists and that are still in use. */
export class Volumes {
  readonly byName = new Map<string, ManagedVolume>();

  constructor(
    private readonly site: VolumeSite,
    private readonly onGone: () => void,
  ) {}

  of(device: MappedDevice): ManagedVolume | undefined {
    const volume = this.byName.get(device.name);
    return volume?.life.device?.device === device ? volume : undefined;
  }

  all(): RetryLoop[] {
    return [...this.byName.values()].map(({ retryLoop }) => retryLoop);
  }

  indexWindow(name: string): number | undefined {
    const bytes = this.byName.get(name)?.spec.index_window;
    return bytes && bytes / BLOCK;
  }

  /** Whether a volume that is on its way out still needs the device. */
  isLeavingFrom(device: BlockDevice): boolean {
    return [...this.byName.values()].some((volume) => volume.isLeavingFrom(device));
  }

  /** One that is no longer listed goes when its last user does. Nothing happens before `kick`. */
  describe(specs: readonly VolumeSpec[]): void {
    const moved = this.site.records.follow(specs);
    for (const [name, volume] of this.byName) if (!specs.some((spec) => spec.name === name)) volume.unlist();
    for (const spec of specs) (this.byName.get(spec.name) ?? this.add(spec)).list(spec, moved.includes(spec.name));
  }

  kick(): void {
    for (const { retryLoop } of this.byName.values()) retryLoop.kick();
  }

  /** Those whose device has turned writable. */
  kickReadOnly(): void {
    for (const { running, retryLoop } of this.byName.values())
      if (running?.device.readOnly && !running.storage.device.readOnly) retryLoop.kick();
  }

  checkReservations(): void {
    for (const { reservation, retryLoop } of this.byName.values())
      void reservation.poll().then((isLost) => isLost && retryLoop.kick());
  }

  async takeover(name: string, takeover: Takeover): Promise<void> {
    const volume = this.byName.get(name);
    if (!volume?.isListed)
      throw new StackError('ENXIO', `stack.ini has no volume "${name}"; "dmstack status" lists the names`);
    await volume.takeover(takeover);
  }

  /** Call once every device has closed. */
  async release(): Promise<void> {
    await Promise.all([...this.byName.values()].map(({ reservation }) => reservation.end()));
  }

  /** In the place of `release`, at a restart. Call before the paths close. */
  async handOn(): Promise<void> {
    await Promise.all([...this.byName.values()].map(({ reservation }) => reservation.handOn()));
  }

  /** Takes the part of `Persistence` for a volume. Its name and its table are those of stack.ini. */
  async record(device: MappedDevice, change: Partial<Intent>, apply: () => void): Promise<void> {
    const { spec, life } = this.of(device)!;
    const fix = `edit ${spec.place.file} instead, or a restart would undo it`;
    if (change.name) throw invalid(`${device.name} is a volume of stack.ini; ${fix}`);
    const types = change.inactive?.segments.map(({ type }) => type).join();
    const isOnItsStorage = change.inactive?.dependencies.has(life.device!.storage.number);
    if (types && types !== 'error' && !(types === 'vdo' && isOnItsStorage))
      throw invalid(`${device.name} is a volume of stack.ini; put this table on a device above it, or ${fix}`);
    const applyToBoth = (): void => {
      apply();
      if (device.removed) life.move('removed');
      else if (change.removeWhenClosed !== undefined) life.move(change.removeWhenClosed ? 'dismissed' : 'kept');
    };
    const { uuid, staysSuspended } = { ...device, ...change };
    const wasReadOnly = this.site.records.of(spec.name)?.readOnly;
    const isMadeReadOnly = change.live ? change.live.readOnly && !life.device!.storage.device.readOnly : wasReadOnly;
    const readOnly = (isMadeReadOnly && !change.removed) || undefined;
    const isSame =
      uuid === device.uuid &&
      staysSuspended === device.staysSuspended &&
      !(change.removed && staysSuspended) &&
      readOnly === wasReadOnly;
    if (isSame) return applyToBoth();
    const suspended = (staysSuspended && !change.removed) || undefined;
    await this.site.records.change(spec.name, { uuid, suspended, readOnly }, applyToBoth);
  }

  report(): void {
    for (const volume of this.byName.values()) {
      if (!volume.retryLoop.news()) continue;
      const next = volume.retryLoop.problem instanceof NotYet ? '' : `; ${volume.healthAlert()!.next}`;
      this.site.mapper.environment.log.warn(describeProblem(volume) + next);
    }
  }

  /** The first that is more than a wait. */
  failure(): Error | undefined {
    const volume = [...this.byName.values()].find(
      ({ retryLoop: { problem } }) => problem && !(problem instanceof NotYet || problem instanceof LeaseHeld),
    );
    return volume && reworded(volume.retryLoop.problem, describeProblem(volume));
  }

  private add(spec: VolumeSpec): ManagedVolume {
    const volume = new ManagedVolume(spec, this.site, () => {
      this.byName.delete(spec.name);
      this.onGone();
    });
    this.byName.set(spec.name, volume);
    return volume;
  }
}
