import { diskOfMap } from '../../../../core/guard/index.js';
import type { DiskMemory } from '../../../state/index.js';
import type { Policy } from './policy.js';

/**
 * Earlier releases spelled a few WWIDs otherwise than scsi_id. Maps, tables and records hang on that spelling, so a disk keeps
 * it wherever this stack has used it. `former` is empty for a disk that had no WWID but the one that stack.ini gave it.
 */
export function keepsFormerWwid(
  stated: string | undefined,
  { configuration, bindings, volumeDevices }: Policy,
  memory: DiskMemory,
  former: string,
  standard: string,
): boolean {
  if (stated) return stated === former || (former === '' && stated !== standard);
  const remembered = memory.disks();
  if (former === '' || remembered.includes(diskOfMap(standard))) return false;
  return (
    remembered.includes(diskOfMap(former)) ||
    bindings.has(former) ||
    configuration.multipaths.has(former) ||
    configuration.blacklist.wwid.some(({ text }) => text.replace(/^\^|\$$/g, '') === former) ||
    volumeDevices.some((device) => device.split('/').at(-1) === former)
  );
}
