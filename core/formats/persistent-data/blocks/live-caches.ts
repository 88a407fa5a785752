import type { BlockDevice } from '../../../block/block-device.js';
import type { Clock } from '../../../runtime/environment.js';
import type { MemoryAccount } from '../../../runtime/memory.js';
import type { Lease } from '../../ownership/lease.js';
import { BlockManager, CACHE_BLOCKS } from './block-manager.js';

/** For a target that runs: each call gives an empty cache, which takes the last one's place in the budget. */
export function liveCaches(device: BlockDevice, lease: Lease, clock: Clock): () => BlockManager {
  let memory: MemoryAccount | undefined;
  return () => {
    memory?.close();
    memory = lease.memory.open();
    return new BlockManager(device, CACHE_BLOCKS, clock, memory);
  };
}
