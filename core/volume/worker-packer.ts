import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { Codec, type Compression, defaultCodecs } from './codecs.js';
import { BLOCK } from './layout.js';
import { type Frame, inlinePacker, type Packer } from './packing.js';
import { type Job, type JobResult, SLOT_BYTES, slotOf, SLOTS_PER_WORKER } from './worker-job.js';

const MAX_WORKERS = 3;
/** Below these, the hop to a thread costs more than it saves. */
const MIN_BLOCKS_TO_HASH = 32;
const MIN_BLOCKS_TO_PACK = 8;

/** One thread. It takes jobs only between starting and failing, and keeps the process alive only while it has some. */
class PackingThread {
  private readonly memory = new SharedArrayBuffer(SLOTS_PER_WORKER * SLOT_BYTES);
  private readonly worker = new Worker(new URL('packing-worker.js', import.meta.url), {
    workerData: this.memory,
    resourceLimits: { maxYoungGenerationSizeMb: 4 },
  });
  private readonly waiting: ((result: JobResult | undefined) => void)[] = [() => (this.ready = true)];
  private ready = false;
  private nextSlot = 0;

  constructor() {
    this.worker.on('message', (result: JobResult) => {
      this.waiting.shift()!(result);
      if (this.waiting.length === 0) this.worker.unref();
    });
    this.worker.on('error', () => {
      for (const giveUp of this.waiting.splice(0)) giveUp(undefined);
      this.ready = false;
    });
  }

  get freeSlots(): number {
    return this.ready ? SLOTS_PER_WORKER - this.waiting.length : 0;
  }

  /** `read` runs before the slot is used again. Resolves with nothing if the thread has failed. */
  run<T>(
    blocks: readonly Buffer[],
    job: (slot: number) => Job,
    read: (result: JobResult, slot: Buffer) => T,
  ): Promise<T | undefined> {
    const index = this.nextSlot++ % SLOTS_PER_WORKER;
    const slot = slotOf(this.memory, index);
    blocks.forEach((block, i) => slot.set(block, i * BLOCK));
    this.worker.ref();
    this.worker.postMessage(job(index));
    return new Promise((resolve) => this.waiting.push((result) => resolve(result && read(result, slot))));
  }
}

function framesOf(result: JobResult, slot: Buffer, blocks: readonly Buffer[]): Frame[] {
  const frames: Frame[] = [];
  for (let at = 0, block = 0, packed = 0; at < result.length; at += 4) {
    const [codec, length, checksum, blockCount] = result.slice(at, at + 4) as [number, number, number, number];
    frames.push({
      codec,
      checksum,
      blockCount,
      bytes: codec === Codec.RAW ? blocks[block]! : Buffer.from(slot.subarray(packed, (packed += length))),
    });
    block += blockCount;
  }
  return frames;
}

/**
 * Hashes and compresses large batches on other cores. Nothing queues: a batch that finds no free slot is done here.
 * Compression finishes a write, so it may take any slot; hashing only begins one, and takes only an idle thread.
 */
class WorkerPacker implements Packer {
  private readonly inline = inlinePacker(defaultCodecs());
  private threads: PackingThread[] | undefined;

  fingerprints(blocks: readonly Buffer[]): number[] | Promise<number[]> {
    const thread = blocks.length >= MIN_BLOCKS_TO_HASH && this.threadWith(SLOTS_PER_WORKER);
    if (!thread) return this.inline.fingerprints(blocks);
    return thread
      .run(
        blocks,
        (slot) => ({ slot, blocks: blocks.length }),
        (result) => result,
      )
      .then((result) => result ?? this.inline.fingerprints(blocks));
  }

  pack(groups: readonly (readonly Buffer[])[], compression: Compression): Frame[] | Promise<Frame[]> {
    const blocks = groups.flat();
    const thread = blocks.length >= MIN_BLOCKS_TO_PACK && compression.type !== 'off' && this.threadWith(1);
    if (!thread) return this.inline.pack(groups, compression);
    const job = (slot: number): Job => ({ slot, groups: groups.map(({ length }) => length), compression });
    return thread
      .run(blocks, job, (result, slot) => framesOf(result, slot, blocks))
      .then((frames) => frames ?? this.inline.pack(groups, compression));
  }

  private threadWith(freeSlots: number): PackingThread | undefined {
    this.threads ??= Array.from(
      { length: Math.min(MAX_WORKERS, availableParallelism() - 1) },
      () => new PackingThread(),
    );
    return (
      this.threads.find((thread) => thread.freeSlots === SLOTS_PER_WORKER) ??
      this.threads.find((thread) => thread.freeSlots >= freeSlots)
    );
  }
}

let shared: Packer | undefined;

/** The threads serve every volume of the process, and start with the first large batch. */
export function sharedPacker(): Packer {
  return (shared ??= new WorkerPacker());
}
