import type { Logger } from '../../../../core/runtime/environment.js';
import { messageOf } from '../../../../core/runtime/errors.js';
import { MAPPED_PREFIX } from '../../../state/index.js';
import type { Path } from '../paths/path.js';
import type { MultipathMap } from './map.js';
import type { Policy } from './policy.js';

type Named = Pick<MultipathMap, 'wwid' | 'settings'>;

/** An array's target and LUN, which are the same disk behind each of its portals. */
function unitOf({ link, spec }: Path): string {
  const isArray = ['iscsi', 'nvme'].includes(link.endpoint.protocol);
  return isArray && URL.canParse(spec.uri) ? new URL(spec.uri).pathname : `path ${spec.name}`;
}

/** What each map is called. */
export class MapNames {
  constructor(
    private readonly maps: { readonly policy: Policy; list(): MultipathMap[] },
    /** The UUID of the device that has this name, if one has. */
    private readonly ownerOf: (name: string) => string | undefined,
    private readonly log: Logger,
  ) {}

  /** The alias, the user-friendly name or the WWID: the first that no other device has. */
  nameFor(map: Named, isQuiet = false): { name: string; isBinding: boolean } {
    const { wwid, settings } = map;
    const { configuration, bindings } = this.maps.policy;
    const isInUse = (name: string): boolean => ![undefined, `mpath-${wwid}`].includes(this.ownerOf(name));
    const isAnothersAlias = (name: string): boolean =>
      [...configuration.multipaths.values()].some((entry) => entry.get('alias')?.text === name);
    const alias = settings.text('alias');
    const friendly =
      !alias &&
      settings.isOn('user_friendly_names') &&
      !this.namedAfter(map) &&
      bindings.peek(wwid, settings.text('alias_prefix')!, (name) => isInUse(name) || isAnothersAlias(name));
    const wanted = alias ?? (friendly || wwid);
    if (!isInUse(wanted) && !(friendly && isAnothersAlias(friendly)))
      return { name: wanted, isBinding: Boolean(friendly) };
    if (!isQuiet) this.log.warn(`${wwid}: the name ${wanted} is taken, so the map is named by its WWID`);
    return { name: wwid, isBinding: false };
  }

  /** Takes the map's user-friendly name, so that names follow the order of the calls. */
  async reserveName(map: Named): Promise<string> {
    const earlier = this.isNameAwaited(map) ? this.pathsBefore(map.wwid) : [];
    for (const { wwid, settings } of earlier) if (wwid !== undefined) await this.bindName({ wwid, settings });
    return this.bindName(map);
  }

  /** The path or array that has to answer before a volume's name for its device can be given to a map. */
  unsureName(name: string): string | undefined {
    const waiting = this.maps.list().filter(({ settings }) => name.startsWith(settings.text('alias_prefix')!));
    return this.maps.policy.bindings.isTaken(name)
      ? undefined
      : waiting.map((map) => this.namedAfter(map)).find(Boolean);
  }

  /** Whether it goes by its WWID only because a path had not answered, which now has. */
  isNameDue(map: MultipathMap): boolean {
    return map.name === map.wwid && !this.maps.policy.bindings.has(map.wwid) && this.nameFor(map, true).isBinding;
  }

  /** Whether it goes by its WWID, although the name that it should have is free. */
  isDisplaced(map: MultipathMap): boolean {
    return map.name === map.wwid && this.nameFor(map, true).name !== map.wwid;
  }

  /** Whether the map has yet to get a user-friendly name, while a volume waits for one. */
  private isNameAwaited({ wwid, settings }: Named): boolean {
    const { bindings, volumeDevices } = this.maps.policy;
    if (bindings.has(wwid) || settings.text('alias') || !settings.isOn('user_friendly_names')) return false;
    const prefix = settings.text('alias_prefix')!;
    const isFree = (name: string): boolean =>
      name.startsWith(prefix) && /^[a-z]+$/.test(name.slice(prefix.length)) && !bindings.isTaken(name);
    return volumeDevices.some((device) => isFree(device.replace(MAPPED_PREFIX, '')));
  }

  /**
   * Names follow the order of stack.ini, so that a volume's means the same disk on each host and after the state is lost.
   * This names an earlier path or array that has not said which disk it leads to, and so may take the next name.
   */
  private namedAfter(map: Named): string | undefined {
    if (!this.isNameAwaited(map)) return undefined;
    const { order, silentArrayBefore } = this.maps.policy;
    const known = new Set(order.flatMap((path) => (path.wwid === undefined ? [] : unitOf(path))));
    const isSilent = (path: Path): boolean => path.wwid === undefined && !path.isUsable && !known.has(unitOf(path));
    const array = order.find(({ wwid }) => wwid === map.wwid)?.spec.array;
    return this.pathsBefore(map.wwid).find(isSilent)?.name ?? (array && silentArrayBefore(array));
  }

  private pathsBefore(wwid: string): Path[] {
    const { order } = this.maps.policy;
    const first = order.findIndex((path) => path.wwid === wwid);
    return order.slice(0, Math.max(0, first)).filter(({ isMonitored }) => isMonitored);
  }

  private async bindName(map: Named): Promise<string> {
    const { name, isBinding } = this.nameFor(map);
    // Tables and volumes know their disks by more than a name, so a map need not wait for a full disk.
    if (isBinding)
      await this.maps.policy.bindings.bind(map.wwid, name).catch((error: unknown) => this.log.warn(messageOf(error)));
    return name;
  }
}
