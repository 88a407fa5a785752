import type { Entry } from './device-registry.js';
import type { MappedDevice } from './mapped-device.js';

/** What a device is meant to be. */
export type Intent = Pick<
  MappedDevice,
  'name' | 'uuid' | 'live' | 'inactive' | 'staysSuspended' | 'removeWhenClosed' | 'removed'
>;

/** Whoever keeps devices across restarts. */
export interface Keeper {
  /** Makes `change` durable, and only then calls `apply`. If it rejects, nothing has changed. */
  record(device: MappedDevice, change: Partial<Intent>, apply: () => void): Promise<void>;
  /** Makes the present state durable. After a failure it keeps trying. */
  save(device: MappedDevice): Promise<void>;
  /** Asked before a line of that type uses a device. It may refuse that, and resolves with what to call when the table closes. */
  admit(owner: MappedDevice, lower: Entry, type: string): Promise<(() => Promise<void>) | undefined>;
  /** Whether a device that is not back yet stands on this one. */
  isAwaited(device: MappedDevice): boolean;
  /** Gives up on the device of that name that is not back yet, or on all. Resolves with whether there was one. */
  forget(name?: string): Promise<boolean>;
}

export const KEEPS_NOTHING: Keeper = {
  record: async (_device, _change, apply) => apply(),
  save: async () => {},
  admit: async () => undefined,
  isAwaited: () => false,
  forget: async () => false,
};
