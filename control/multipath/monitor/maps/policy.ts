import type { Configuration } from '../../../../conf/settings/configuration.js';
import type { Path } from '../paths/path.js';
import type { Bindings, Prkeys, Wwids } from './name-files.js';

/** What changes with each reconfigure. */
export interface Policy {
  configuration: Configuration;
  bindings: Bindings;
  wwids: Wwids;
  prkeys: Prkeys;
  /** What the volumes of stack.ini call their devices. */
  volumeDevices: readonly string[];
  /** The paths in the order of stack.ini. */
  order: readonly Path[];
  /** An array that comes before this one in stack.ini, and has never shown its disks. */
  silentArrayBefore: (array: string) => string | undefined;
}
