// Carries out a table's hardware handler. A vendor's handler acts as `alua` on a disk of another kind.
import type { HardwareHandler } from '../../block/block-device.js';
import type { Connection } from '../../protocols/initiator/connection.js';

type Port = Pick<Connection, 'portAccess' | 'vendorCommands'>;

export async function isServed({ portAccess, vendorCommands }: Port, { name }: HardwareHandler): Promise<boolean> {
  const answer = name === 'alua' ? undefined : await vendorCommands?.isServed(name);
  if (answer !== undefined || !portAccess) return answer ?? false;
  return !['standby', 'unavailable'].includes((await portAccess.query()).state);
}

export async function activate({ portAccess, vendorCommands }: Port, handler: HardwareHandler): Promise<void> {
  const { name, settings } = handler;
  if (name === 'alua' || !vendorCommands) return portAccess?.activate?.();
  const answer = await vendorCommands.isServed(name);
  if (answer === undefined) return portAccess?.activate?.();
  if (!answer) await vendorCommands.takeOver(name, settings);
}
