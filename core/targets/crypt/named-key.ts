// Keys that stack.ini names. They stand where Linux has its keyring, and let a device come back after a restart.
import { createHmac } from 'node:crypto';
import { invalid, messageOf, NotOurs } from '../../runtime/errors.js';
import type { KeySource, TargetContext } from '../../target-api/target.js';
import { type CipherSpec, parseKey, requireKeySize } from './table-line.js';

export interface TableKey {
  bytes: Buffer;
  /** `:BYTES:TYPE:NAME`, if stack.ini can give this key again. */
  reference: string | undefined;
  /** Whether the table gave the reference, and so must not show the key. */
  isHidden: boolean;
}

/** Tells one key from another, and tells nothing else of it. */
export function checkValueOf(key: Buffer): string {
  return `key ${createHmac('sha256', key).update('dmstack key check').digest('hex').slice(0, 16)}`;
}

export async function fetchKey(word: string, spec: CipherSpec, keys: KeySource): Promise<TableKey> {
  const [, size, name] = /^:(\d{1,3}):(?:user|logon):(.+)$/.exec(word) ?? [];
  if (!name)
    throw invalid('a key of stack.ini is written :BYTES:logon:NAME; other types of the keyring are not implemented');
  requireKeySize(Number(size), spec);
  const key = await keys.keyNamed?.(name, Number(size));
  if (!key)
    throw invalid(`there is no kernel keyring here; add [key.${name}] to stack.ini, or give the key in hexadecimal`);
  return { bytes: key, reference: word, isHidden: true };
}

function requireKnown(key: TableKey, context: TargetContext): TableKey {
  const known = !context.known?.isAccepted && context.known?.settings;
  return known ? requireSame(key, known) : key;
}

export function requireSame(key: TableKey, checkValue: unknown): TableKey {
  if (checkValue === checkValueOf(key.bytes)) return key;
  // With another key, every read would be noise and every write would destroy data.
  key.bytes.fill(0);
  throw new NotOurs(`[key.${key.reference!.split(':')[3]}] now gives another key than this device had`);
}

/** A key in hexadecimal counts as named if the section that is called like the device gives the same. */
export async function readKey(word: string, spec: CipherSpec, context: TargetContext): Promise<TableKey> {
  if (word.startsWith(':')) return requireKnown(await fetchKey(word, spec, context.tuning), context);
  const bytes = parseKey(word, spec);
  const name = context.deviceName();
  const warn = (why: unknown): undefined =>
    void context.log.warn(`it will not come back after a restart: ${messageOf(why)}`);
  const named = await context.tuning.keyNamed?.(name, bytes.length).catch(warn);
  const reference = named?.equals(bytes) ? `:${bytes.length}:logon:${name}` : undefined;
  if (named && !reference) warn(`[key.${name}] gives another key than its table`);
  named?.fill(0);
  return { bytes, reference, isHidden: false };
}
