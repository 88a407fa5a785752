import { type FileHandle, open } from 'node:fs/promises';
import { KiB } from '../../../core/block/block-device.js';
import type { BlockManager } from '../../../core/formats/persistent-data/index.js';
import { at } from '../../../core/runtime/errors.js';
import { requireReplaceable } from '../../system/site/files.js';
import { drained, print } from '../terminal/io.js';
import { requireOtherFile, withMetadata } from './options.js';

export type Write = (text: string) => Promise<void> | void;

const BATCH_CHARACTERS = 64 * KiB;

/** To a file, or else to stdout for as long as that has a reader. */
export async function writing(file: string | undefined, work: (write: Write) => Promise<void>): Promise<void> {
  const readerLeft = new Error('the reader has left');
  let handle: FileHandle | undefined;
  let batch = '';
  const send = async (): Promise<void> => {
    const part = batch;
    batch = '';
    if (file === undefined) {
      print(part);
      return (await drained()) ? undefined : Promise.reject(readerLeft);
    }
    try {
      await (handle ??= await open(file, 'w')).writeFile(part);
    } catch (error) {
      throw at(file, error);
    }
  };
  try {
    await work((part) => ((batch += part).length > BATCH_CHARACTERS ? send() : undefined));
    await send();
  } catch (error) {
    if (error !== readerLeft) throw error;
  } finally {
    await handle?.close();
  }
}

export function attributes(values: Record<string, number | bigint | string | boolean | undefined>): string {
  const escape = (character: string): string => `&#${character.codePointAt(0)};`;
  return Object.entries(values)
    .map(([name, value]) =>
      value === undefined ? '' : ` ${name}="${String(value).replace(/[^ !#-%'-;=?-~]/gu, escape)}"`,
    )
    .join('');
}

/** Prints a listing of the metadata, or writes it to a file. With `isLive` it is read even while its device runs. */
export async function listMetadata(
  name: string,
  { output, isLive = false }: { output?: string | undefined; isLive?: boolean | undefined },
  work: (blocks: BlockManager, write: Write, onProgress: (done: number, total: number) => void) => Promise<void>,
): Promise<void> {
  const file = output === '-' ? undefined : output;
  if (file) await requireOtherFile(name, file).then(() => requireReplaceable(file));
  await withMetadata(name, isLive ? 'peek' : 'read', 'reading', (blocks, { update }) =>
    writing(file, (write) => work(blocks, write, file || !process.stdout.isTTY ? update : () => undefined)),
  );
}
