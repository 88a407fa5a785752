const NO_BATCH = Promise.resolve();
/** More than the blocks of all batches in flight. */
const CHAINS = 2048;

/** One block on its way in. */
export interface Incoming {
  readonly block: number;
  /** Undefined for zeros. */
  readonly data: Buffer | undefined;
  /** Resolves when its batch has ended, well or badly. */
  readonly batchEnded: Promise<void>;
  fingerprint: number;
  /** The chunk known to hold this content, or 0. */
  chunk: number;
  /** A concurrent block of equal content, whose chunk this one will share. */
  leader: Incoming | undefined;
  /** Belongs to `HashLocks`. */
  nextHolder: Incoming | undefined;
}

export function incoming(block: number, data: Buffer | undefined, batchEnded = NO_BATCH): Incoming {
  return { block, data, batchEnded, fingerprint: 0, chunk: 0, leader: undefined, nextHolder: undefined };
}

/** For each fingerprint, the first block with it that is on its way. It is no `Map`, for the reason that `InFlight` gives. */
export class HashLocks {
  size = 0;
  private readonly chains = new Array<Incoming | undefined>(CHAINS).fill(undefined);

  /** Returns the holder, if the block has not become that itself. */
  take(block: Incoming): Incoming | undefined {
    const chain = block.fingerprint & (CHAINS - 1);
    for (let holder = this.chains[chain]; holder; holder = holder.nextHolder)
      if (holder.fingerprint === block.fingerprint) return holder;
    block.nextHolder = this.chains[chain];
    this.chains[chain] = block;
    this.size++;
    return undefined;
  }

  /** Does nothing for a block that holds no lock. */
  release(block: Incoming): void {
    const chain = block.fingerprint & (CHAINS - 1);
    let before: Incoming | undefined;
    for (let holder = this.chains[chain]; holder !== block; holder = holder.nextHolder) {
      if (!holder) return;
      before = holder;
    }
    if (before) before.nextHolder = block.nextHolder;
    else this.chains[chain] = block.nextHolder;
    block.nextHolder = undefined;
    this.size--;
  }
}
