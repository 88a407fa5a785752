// The checkers, prioritizers and hardware handlers of arrays that have their own, one file for each maker.
import { unlessUnsupported } from '../../../runtime/errors.js';
import type { VendorCommands, VendorName } from '../../initiator/connection.js';
import { type LogicalUnit } from '../commands/logical-unit.js';
import { datacore } from './datacore.js';
import { emc } from './emc.js';
import { hds } from './hds.js';
import { hpSw } from './hp-sw.js';
import { volumeNameOf } from './hp3par.js';
import { ontap } from './ontap.js';
import { rdac } from './rdac.js';
import type { Vendor } from './vendor.js';

export const VENDORS: Record<VendorName, Vendor> = { emc, rdac, hp_sw: hpSw, hds, ontap, datacore };

export function vendorCommandsOf(unit: LogicalUnit): VendorCommands {
  function ask<T>(name: VendorName, question: (vendor: Vendor) => Promise<T> | undefined): Promise<T | undefined> {
    // A table that was written by hand tells only now what kind of array this is.
    unit.senses ??= VENDORS[name].senses;
    return Promise.resolve(question(VENDORS[name])).catch(unlessUnsupported);
  }
  return {
    check: (name) => ask(name, ({ check }) => check?.(unit)),
    priority: (name, args) => ask(name, ({ priority }) => priority?.(unit, args)),
    isServed: (name) => ask(name, ({ handler }) => handler?.isServed(unit)),
    takeOver: async (name, settings) => VENDORS[name].handler?.takeOver(unit, settings),
    volumeName: async () => (await volumeNameOf(unit).catch(unlessUnsupported)) ?? '',
  };
}
