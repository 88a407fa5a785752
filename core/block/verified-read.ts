// Data is damaged only if a disk that answers gives wrong bytes twice, or reports a bad medium.
// Any other failure is passed on as it came, and says nothing about the data.
import { Damage, isDamage, Outage, unlessDamaged } from '../runtime/errors.js';
import { type BlockIo, readBytes } from './block-device.js';

/** Wrong bytes that differ each time point at the way to the disk, so they get more chances. */
const MAX_READS = 4;
const SALVAGE_BYTES = 4096;

/**
 * Resolves with the first bytes that are sound, or else with those that the disk stands by. It is for callers to whom
 * unsound bytes mean something, such as a blank header or a torn tail. `fetch` must give a new buffer each time.
 */
export async function confirmed(fetch: () => Promise<Buffer>, isSound: (bytes: Buffer) => boolean): Promise<Buffer> {
  let previous: Buffer | undefined;
  for (let reads = 1; ; reads++) {
    const bytes = await fetch();
    if (isSound(bytes) || previous?.equals(bytes) || reads === MAX_READS) return bytes;
    previous = bytes;
  }
}

/** Resolves with what `decode` makes of the bytes. It throws `Damage` for wrong ones, which are then fetched again. */
export async function verified<T>(fetch: () => Promise<Buffer>, decode: (bytes: Buffer) => T): Promise<T> {
  let outcome: T | Damage | undefined;
  const isSound = (bytes: Buffer): boolean => {
    try {
      outcome = decode(bytes);
      return true;
    } catch (error) {
      if (!(error instanceof Damage)) throw error;
      outcome = error;
      return false;
    }
  };
  await confirmed(fetch, isSound).catch(rethrowAsDamage);
  if (outcome instanceof Damage) throw outcome;
  return outcome as T;
}

export function readConfirmed(
  device: Pick<BlockIo, 'read'>,
  offset: number,
  length: number,
  isSound: (bytes: Buffer) => boolean,
): Promise<Buffer> {
  return confirmed(() => readBytes(device, offset, length), isSound);
}

export function readVerified<T>(
  device: Pick<BlockIo, 'read'>,
  offset: number,
  length: number,
  decode: (bytes: Buffer) => T,
): Promise<T> {
  return verified(() => readBytes(device, offset, length), decode);
}

/**
 * For bytes that no checksum covers, or among which anything may be missing, and on which much depends: a journal's tail, a
 * table of blocks. It resolves with what two reads agree on.
 */
export async function agreed(fetch: () => Promise<Buffer>): Promise<Buffer> {
  const earlier: Buffer[] = [];
  while (earlier.length <= MAX_READS) {
    const bytes = await fetch();
    if (earlier.some((other) => other.equals(bytes))) return bytes;
    earlier.push(bytes);
  }
  throw new Outage('the disk gives other bytes at each read; check the way to it, and that nothing else writes to it');
}

export function readAgreed(device: Pick<BlockIo, 'read'>, offset: number, length: number): Promise<Buffer> {
  return agreed(() => readBytes(device, offset, length));
}

/** For a search through much of a disk. Each 4 KiB on a bad medium are zeros, and cost nothing beside them. */
export async function readPastDamage(
  read: (offset: number, length: number) => Promise<Buffer>,
  offset: number,
  length: number,
): Promise<Buffer> {
  const whole = await read(offset, length).catch(unlessDamaged);
  if (whole) return whole;
  const bytes = Buffer.alloc(length);
  for (let at = 0; at < length; at += SALVAGE_BYTES)
    (await read(offset + at, Math.min(SALVAGE_BYTES, length - at)).catch(unlessDamaged))?.copy(bytes, at);
  return bytes;
}

/** For the `catch` of a read: a bad medium becomes `Damage`, and keeps its code. */
export function rethrowAsDamage(error: unknown): never {
  throw isDamage(error) && !(error instanceof Damage) ? new Damage(error.message, error.code) : error;
}
