// The ioctls that change partitions. As in Linux, a mapped device has none; kpartx maps those.
import { invalid } from '../../../core/runtime/errors.js';
import type { PartitionChange } from '../../ioctl/codec/block-layer.js';
import { parseNumber } from '../../ioctl/codec/header.js';
import { u64At } from './fuse.js';
import type { Ioctl, IoctlHandler } from './ioctl-handler.js';

/** By the `op` of `struct blkpg_ioctl_arg`. */
const CHANGES: Record<number, PartitionChange['how']> = { 1: 'add', 2: 'delete', 3: 'resize' };

/** Programs try these on every disk, so that refusal has no words. */
function loopOf({ file }: Ioctl): { minor: number; partscan: boolean } {
  const { info } = file.disk;
  if (!info?.loop) throw invalid('');
  return { minor: parseNumber(info.number).minor, partscan: info.loop.partscan ?? false };
}

export const PARTITION_IOCTLS: Record<number, IoctlHandler> = {
  0x125f /* BLKRRPART */: (call) => {
    const { minor, partscan } = loopOf(call);
    if (!partscan) throw invalid('');
    return call.view.change({ ask: 'scan', minor });
  },
  0x1269 /* BLKPG: the library passes its `op`, and its `struct blkpg_partition`. */: (call) => {
    const { view, value, data } = call;
    const how = CHANGES[value];
    if (!how) throw invalid(`BLKPG has no operation ${value}`);
    const partition = { start: u64At(data, 0), length: u64At(data, 8), number: data.readInt32LE(16) };
    return view.change({ ask: 'partition', minor: loopOf(call).minor, how, partition });
  },
};
