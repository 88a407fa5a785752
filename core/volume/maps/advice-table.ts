export const ENTRY_BYTES = 8;
const WAYS = 16;
const RECENT_WAYS = 10;
const BUCKET_CELLS = 2 * WAYS;
/** Each grows by itself, so that growth neither stalls writes nor needs the memory twice. */
const SHARDS = 256;
const BYTES_PER_BUCKET_OF_EACH = SHARDS * WAYS * ENTRY_BYTES;
/** So few buckets overflow at this load that a table which is sized ahead hardly grows. */
const EXPECTED_PER_BUCKET = 6;

/** The lowest byte of a fingerprint chooses the shard, and this is the rest. */
function keyOf(fingerprint: number): number {
  return (fingerprint / SHARDS) >>> 0;
}

function bucketOf(cells: Uint32Array, key: number): number {
  return (((key / 2 ** 32) * (cells.length / BUCKET_CELLS)) >>> 0) * BUCKET_CELLS;
}

/** Where the key is in its bucket, or else the first free way, or else the bucket's end. */
function wayOf(cells: Uint32Array, bucket: number, key: number): number {
  let way = bucket;
  while (way < bucket + BUCKET_CELLS && cells[way] !== key && cells[way + 1] !== 0) way += 2;
  return way;
}

/**
 * From 0 to 2^32. The higher it is, the longer a chunk stays a sample. With the golden ratio, those above any rank are spread
 * evenly over the numbers, and fall into step with no pattern of writes.
 */
export function rankOf(chunk: number): number {
  return Math.imul(chunk, 0x9e3779b9) >>> 0;
}

/** The way of the lowest rank, among those of a full bucket from `firstWay` on. */
function weakestOf(cells: Uint32Array, bucket: number, firstWay: number): number {
  let weakest = 0;
  for (let way = bucket + 2 * firstWay, lowest = Infinity; way < bucket + BUCKET_CELLS; way += 2) {
    const rank = rankOf(cells[way + 1]!);
    if (rank >= lowest) continue;
    lowest = rank;
    weakest = way;
  }
  return weakest;
}

/** Drops what is at `way`, and puts the entry before all others. */
function toFront(cells: Uint32Array, bucket: number, way: number, key: number, chunk: number): void {
  for (let cell = way - 1; cell >= bucket; cell--) cells[cell + 2] = cells[cell]!;
  cells[bucket] = key;
  cells[bucket + 1] = chunk;
}

/**
 * Fingerprint → the lower 32 bits of a chunk's number, in bounded memory.
 *
 * - It drops nothing while it may still grow.
 * - A bucket is in the order of last use, with its free ways at the end.
 * - In a full bucket, the first ways hold what was used last. The others hold a sample of all that came before.
 */
export class AdviceTable {
  count = 0;
  dropped = 0;
  bytes = 0;
  private readonly shards: Uint32Array[] = [];
  private maxBuckets = 1;

  constructor(maxBytes: number, expectedCount: number) {
    this.limitTo(maxBytes);
    const buckets = Math.min(this.maxBuckets, Math.ceil((expectedCount + 1) / SHARDS / EXPECTED_PER_BUCKET));
    for (let shard = 0; shard < SHARDS; shard++) this.shards.push(new Uint32Array(buckets * BUCKET_CELLS));
    this.bytes = buckets * BYTES_PER_BUCKET_OF_EACH;
  }

  /** The most entries that it may come to hold. */
  get capacity(): number {
    return this.maxBuckets * SHARDS * WAYS;
  }

  /** How many of those are kept for having been used last. */
  get recentCapacity(): number {
    return this.maxBuckets * SHARDS * RECENT_WAYS;
  }

  limitTo(maxBytes: number): void {
    this.maxBuckets = Math.max(1, Math.floor(maxBytes / BYTES_PER_BUCKET_OF_EACH));
    this.shards.forEach((cells, shard) => {
      if (cells.length > this.maxBuckets * BUCKET_CELLS) this.resize(shard, this.maxBuckets);
    });
  }

  /** 0 if it has none. Finding an entry is a use of it. */
  get(fingerprint: number): number {
    const cells = this.shards[fingerprint & (SHARDS - 1)]!;
    const key = keyOf(fingerprint);
    const bucket = bucketOf(cells, key);
    const way = wayOf(cells, bucket, key);
    const chunk = way < bucket + BUCKET_CELLS ? cells[way + 1]! : 0;
    if (chunk !== 0) toFront(cells, bucket, way, key, chunk);
    return chunk;
  }

  /** As the one that was used last. It replaces other advice for the fingerprint. */
  put(fingerprint: number, chunk: number): void {
    const key = keyOf(fingerprint);
    if (chunk >>> 0 !== 0) this.putIn(this.shardWithRoom(fingerprint), key, chunk);
  }

  /** As one that has long been unused. It takes a free way, or the place of a sample of lower rank. */
  offer(fingerprint: number, chunk: number): void {
    if (chunk >>> 0 === 0) return;
    const cells = this.shardWithRoom(fingerprint);
    const key = keyOf(fingerprint);
    const bucket = bucketOf(cells, key);
    let way = wayOf(cells, bucket, key);
    if (way === bucket + BUCKET_CELLS) {
      this.dropped++;
      way = weakestOf(cells, bucket, RECENT_WAYS);
      if (rankOf(chunk) < rankOf(cells[way + 1]!)) return;
    } else if (cells[way + 1] === 0) this.count++;
    else return;
    cells[way] = key;
    cells[way + 1] = chunk;
  }

  /** Advice for the fingerprint that names another chunk stays. */
  remove(fingerprint: number, chunk: number): void {
    const cells = this.shards[fingerprint & (SHARDS - 1)]!;
    const key = keyOf(fingerprint);
    const bucket = bucketOf(cells, key);
    const end = bucket + BUCKET_CELLS;
    const way = wayOf(cells, bucket, key);
    if (way === end || cells[way + 1] === 0 || cells[way + 1] !== chunk >>> 0) return;
    for (let cell = way; cell < end - 2; cell++) cells[cell] = cells[cell + 2]!;
    cells[end - 2] = cells[end - 1] = 0;
    this.count--;
  }

  private putIn(cells: Uint32Array, key: number, chunk: number): void {
    const bucket = bucketOf(cells, key);
    let way = wayOf(cells, bucket, key);
    if (way === bucket + BUCKET_CELLS) {
      this.dropped++;
      way = weakestOf(cells, bucket, RECENT_WAYS - 1);
    } else if (cells[way + 1] === 0) this.count++;
    toFront(cells, bucket, way, key, chunk);
  }

  /** Grows the fingerprint's shard while its bucket is full, as far as the limit allows. */
  private shardWithRoom(fingerprint: number): Uint32Array {
    const shard = fingerprint & (SHARDS - 1);
    for (;;) {
      const cells = this.shards[shard]!;
      const buckets = cells.length / BUCKET_CELLS;
      if (buckets >= this.maxBuckets || cells[bucketOf(cells, keyOf(fingerprint)) + BUCKET_CELLS - 1] === 0)
        return cells;
      this.resize(shard, Math.min(this.maxBuckets, 2 * buckets));
    }
  }

  /** The ways that were used last move last, so that they are in front again. */
  private resize(shard: number, buckets: number): void {
    const before = this.shards[shard]!;
    const cells = new Uint32Array(buckets * BUCKET_CELLS);
    for (let first = BUCKET_CELLS - 2; first >= 0; first -= 2) {
      for (let way = first; way < before.length; way += BUCKET_CELLS) {
        if (before[way + 1] === 0) continue;
        this.count--;
        this.putIn(cells, before[way]!, before[way + 1]!);
      }
    }
    this.shards[shard] = cells;
    this.bytes += cells.byteLength - before.byteLength;
  }
}
