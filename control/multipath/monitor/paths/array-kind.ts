// Which checker and hardware handler a path really gets, from its settings and from what its disk reports.
import type { Settings } from '../../../../conf/settings/resolve.js';
import { HANDLER_NAMES, type HardwareHandler } from '../../../../core/block/block-device.js';
import type { VendorName } from '../../../../core/protocols/initiator/connection.js';
import type { ReconnectingDevice } from '../../../../core/transports/index.js';

export type Checker = 'tur' | 'directio' | 'readsector0' | 'none' | 'emc_clariion' | 'rdac' | 'hp_sw';

export const CHECKER_VENDORS: Record<string, VendorName | undefined> = {
  emc_clariion: 'emc',
  rdac: 'rdac',
  hp_sw: 'hp_sw',
};

interface Linked {
  readonly link: ReconnectingDevice;
}

/** A checker that needs SCSI, or a controller in the host, falls back to tur. */
export function checkerOf(link: ReconnectingDevice, settings: Settings): Checker {
  const name = settings.text('path_checker')!;
  if (link.accessKind === 'alua' && settings.isOn('detect_checker') && name !== 'rdac') return 'tur';
  const isPossible = CHECKER_VENDORS[name] ? link.endpoint.protocol === 'iscsi' : name !== 'cciss_tur';
  return isPossible ? (name as Checker) : 'tur';
}

function configuredHandler(settings: Settings): HardwareHandler | undefined {
  const [, word, ...rest] = (settings.text('hardware_handler') ?? '0').trim().split(/\s+/);
  const name = HANDLER_NAMES.find((known) => known === word);
  return name && { name, settings: name === 'emc' ? rest.map(Number) : [] };
}

export function handlerFor(paths: readonly Linked[], settings: Settings): HardwareHandler | undefined {
  if (paths.length > 0 && paths.every(({ link }) => link.endpoint.protocol === 'nvme')) return undefined;
  const isRetained =
    settings.isOn('retain_attached_hw_handler') && paths.some(({ link }) => link.accessKind === 'alua');
  return isRetained ? { name: 'alua', settings: [] } : configuredHandler(settings);
}

/** The maker whose active/passive array the settings are for. */
export function vendorFor(settings: Settings): VendorName | undefined {
  const named = [
    configuredHandler(settings)?.name,
    CHECKER_VENDORS[settings.text('path_checker')!],
    settings.text('prio'),
  ];
  return Object.values(CHECKER_VENDORS).find((vendor) => named.includes(vendor));
}

export function canBeActivated({ link }: Linked, handler: HardwareHandler | undefined): boolean {
  return handler !== undefined && (handler.name !== 'alua' || link.portAccess?.activate !== undefined);
}
