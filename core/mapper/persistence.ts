import type { MappedDevice, Recorder } from './devices/mapped-device.js';
import type { Entry } from './tables/device-registry.js';

/** Whoever keeps devices across restarts. */
export interface Persistence extends Recorder {
  /**
   * Asked before a line uses a device. It may refuse that, and resolves with what to call when the table closes. For a path of a
   * map, `peers` has the paths that the line has opened so far.
   */
  admit(
    owner: MappedDevice,
    lower: Entry,
    peers: readonly Entry[] | undefined,
  ): Promise<(() => Promise<void>) | undefined>;
  /** Whether a device that is not back yet stands on this one, or a client that had it open may still come back. */
  isAwaited(device: MappedDevice): boolean;
  /** Gives up on the device of that name that is not back yet, or on all. Resolves with whether there was one. */
  forget(name?: string): Promise<boolean>;
}

export const NO_PERSISTENCE: Persistence = {
  record: async (_device, _change, apply) => apply(),
  save: async () => {},
  admit: async () => undefined,
  isAwaited: () => false,
  forget: async () => false,
};
