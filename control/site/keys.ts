// Reads the keys that stack.ini names, each time that one is needed.
import { resolve } from 'node:path';
import type { KeySpec } from '../../conf/stack-ini.js';
import { decodeLines } from '../../conf/text/encoding.js';
import { at, invalid } from '../../core/runtime/errors.js';
import { commandWords, outputOf } from '../host/commands.js';
import { readExisting } from './files.js';

const MAX_KEY_FILE_BYTES = 64 * 1024;
const COMMAND_TIMEOUT_MS = 30_000;

/** A key is its bytes, or the same in hexadecimal. No message quotes either. */
export async function readKey({ name, file, command }: KeySpec, size: number, folder: string): Promise<Buffer> {
  const reading = file
    ? readExisting(resolve(folder, file), MAX_KEY_FILE_BYTES)
    : outputOf(commandWords(command!, `'"`), COMMAND_TIMEOUT_MS, folder);
  const content = await reading.catch((error: unknown) => Promise.reject(at(`[key.${name}]`, error)));
  const key = Buffer.alloc(size);
  const digits = decodeLines(content).join('').replace(/\s/g, '');
  const [isHex, isRaw] = [digits.length === 2 * size && /^[\da-f]*$/i.test(digits), content.length === size];
  if (isHex) key.write(digits, 'hex');
  else content.copy(key);
  content.fill(0);
  if (isHex || isRaw) return key;
  key.fill(0);
  throw invalid(
    `[key.${name}] gives ${content.length} bytes; the table needs ${size} bytes, or ${2 * size} hexadecimal digits`,
  );
}
