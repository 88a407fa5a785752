// What "vdo import" and "vdo estimate" read.
import { open, stat } from 'node:fs/promises';
import {
  type BlockDevice,
  type BlockIo,
  MiB,
  readBytes,
  roundDown,
  roundUp,
} from '../../../../core/block/block-device.js';
import { RetryingDevice } from '../../../../core/block/retrying-device.js';
import { DmVdo, isDmVdo, requireNoDmVdoRemains } from '../../../../core/formats/dm-vdo/index.js';
import { A_VOLUME, QCOW2, signatureOf } from '../../../../core/formats/ownership/signatures.js';
import {
  batchPacker,
  BLOCK,
  defaultCodecs,
  findSuperblock,
  MAX_CACHE_BYTES,
  Volume,
  type VolumeOptions,
} from '../../../../core/volume/index.js';
import { at, Damage, StackError } from '../../../../core/runtime/errors.js';
import { walkAhead } from '../../../../core/runtime/walk.js';
import { isUri, withoutSecrets } from '../../../../core/transports/index.js';
import { environment, named, withDevice } from '../../terminal/offline-device.js';
import { endpointUnder, RemoteCopies } from './remote-copies.js';

export const WINDOW = MiB;
/** 256 GiB of unique data, for 512 MiB of memory once that much has been seen. */
export const INDEX_WINDOW = 2 ** 26;
const MAX_QUERY_BYTES = 2 ** 40;
export const WINDOWS_AT_ONCE = 16;
/** The largest sector. A file with more after its device's end has grown. */
const MAX_TAIL_BYTES = 65_536;

export interface Source extends Pick<BlockIo, 'read' | 'extents'> {
  /** In whole blocks. */
  readonly size: number;
  readonly kind: string;
  /** Set for a volume that has named disks besides its own, which is all that this gives. */
  readonly hasDisks?: boolean;
}

/** Opens the same source again, with nothing remembered of it. */
export type Reopen = () => Promise<Source>;

export function openVolume(
  device: BlockDevice,
  options: Pick<VolumeOptions, 'readOnly' | 'isForImport'>,
): Promise<Volume> {
  const codecs = defaultCodecs();
  return Volume.open(device, {
    environment,
    codecs,
    packer: batchPacker(codecs),
    logicalBlocks: 0,
    physicalBlocks: 0,
    takesAnySizes: true,
    cacheBytes: MAX_CACHE_BYTES,
    indexWindow: INDEX_WINDOW,
    ...options,
  });
}

/** A device has only whole sectors, so the last bytes of a file or an export are read apart. */
async function tailOf(name: string, device: BlockDevice): Promise<Buffer> {
  if (isUri(name)) {
    const reading = endpointUnder(device)?.readTail?.();
    const place = `its last bytes, from ${device.size} on, are no whole sector, and could not be read`;
    return (await reading?.catch((error: unknown) => Promise.reject(at(place, error)))) ?? Buffer.alloc(0);
  }
  const length = Math.max(0, (await stat(name)).size - device.size);
  if (length > MAX_TAIL_BYTES) throw sourceChanged();
  const tail = Buffer.alloc(length);
  if (tail.length > 0) {
    const file = await open(name);
    await file.read(tail, 0, tail.length, device.size).finally(() => file.close());
  }
  return tail;
}

export function sourceChanged(): StackError {
  return new StackError('EIO', 'the source has changed meanwhile; stop whatever writes to it, and run this again');
}

/** Zeros fill up the last block. */
function rawSource(device: BlockDevice, tail: Buffer): Source {
  return {
    kind: 'image',
    size: roundUp(device.size + tail.length, BLOCK),
    async read(offset, into) {
      const length = Math.min(into.length, device.size - offset);
      if (length > 0) await device.read(offset, into.subarray(0, length));
      tail.copy(into.fill(0, length), length);
    },
    extents: async (offset, length) =>
      offset < device.size ? device.extents(offset, Math.min(length, device.size - offset)) : [{ length, hole: false }],
  };
}

/** Such a disk may also be an image that was written over an old volume, so neither reading is safe to choose. */
async function requireNoVolumeRemains(device: BlockDevice): Promise<void> {
  await requireNoDmVdoRemains(device);
  if (!(await findSuperblock(device))) return;
  const fix = '"dmstack vdo check --repair" mends that, and --raw takes its bytes as they are';
  throw new Damage(`it holds a volume whose first superblock is damaged; ${fix}`, 'EIO');
}

async function sourceOn(name: string, opened: BlockDevice, isRaw: boolean): Promise<Source> {
  const device = new RetryingDevice(new RemoteCopies(opened), environment.clock);
  const signature = isRaw ? undefined : await signatureOf(device);
  if (signature === QCOW2) {
    const fix =
      'serve it with "qemu-nbd --read-only --persistent --socket=SOCKET FILE" and give nbd+unix:///?socket=SOCKET';
    throw new StackError('ENOTSUP', `it is a qcow2 image; ${fix}, or take its bytes as they are with --raw`);
  }
  const of = (io: BlockIo, size: number, kind: string): Source => ({
    kind,
    size,
    read: io.read.bind(io),
    extents: io.extents.bind(io),
  });
  if (signature === A_VOLUME) {
    const volume = await openVolume(device, { readOnly: true });
    return {
      ...of(volume, volume.sizes.logicalBlocks * BLOCK, 'volume'),
      hasDisks: volume.disks.catalog.byName.size > 0,
    };
  }
  if (!isRaw && (await isDmVdo(device))) {
    const disk = await DmVdo.open(device, defaultCodecs().unpackLz4);
    await disk.requireWholeMap();
    return of(disk, disk.size, 'dm-vdo disk');
  }
  if (!isRaw && !signature) await requireNoVolumeRemains(device);
  return rawSource(device, await tailOf(name, opened));
}

/** A volume, ours or Linux's, gives the data in it, unless `isRaw`. Its errors name it, wherever they are met. */
export function withSource<T>(
  name: string,
  isRaw: boolean,
  work: (source: Source, reopen: Reopen) => Promise<T>,
): Promise<T> {
  const fail = (error: unknown): Promise<never> => Promise.reject(named(at(withoutSecrets(name), error)));
  return withDevice(name, 'read', async (device) => {
    const reopen = async (): Promise<Source> => {
      const source = await sourceOn(name, device, isRaw).catch(fail);
      return {
        ...source,
        read: (offset, into) => source.read(offset, into).catch(fail),
        extents: (offset, length) => source.extents(offset, length).catch(fail),
      };
    };
    return work(await reopen(), reopen);
  });
}

/** The starts of the windows that are not wholly a hole, in order. `from` is the start of one. */
export async function* windowsOf(source: Pick<Source, 'size' | 'extents'>, from = 0): AsyncGenerator<number> {
  for (let offset = from, next = from; offset < source.size;) {
    for (const { length, hole } of await source.extents(offset, Math.min(MAX_QUERY_BYTES, source.size - offset))) {
      if (!hole)
        for (next = Math.max(next, roundDown(offset, WINDOW)); next < offset + length; next += WINDOW) yield next;
      offset += length;
    }
  }
}

export function readWindow(io: Pick<BlockIo, 'read'>, size: number, start: number): Promise<Buffer> {
  return readBytes(io, start, Math.min(WINDOW, size - start));
}

/** With their bytes. A few reads run ahead, for a source that is far away. */
export function contentOf(source: Source, from = 0): AsyncGenerator<[start: number, bytes: Buffer], void> {
  return walkAhead(windowsOf(source, from), WINDOWS_AT_ONCE, async (start) => [
    start,
    await readWindow(source, source.size, start),
  ]);
}

/** The bytes in its windows. */
export async function dataBytesOf(source: Source, from = 0): Promise<number> {
  let bytes = 0;
  for await (const start of windowsOf(source, from)) bytes += Math.min(WINDOW, source.size - start);
  return bytes;
}
