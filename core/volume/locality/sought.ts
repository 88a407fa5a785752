/** A block that has the content of a chunk. */
export interface Lead {
  readonly block: number;
  readonly chunk: number;
}

/** A block of a write. Its chunk is 0 unless it is known to be a duplicate. */
export interface Candidate extends Lead {
  readonly fingerprint: number;
}

export interface Advice<Block> {
  readonly block: Block;
  readonly chunk: number;
}

/** Small enough for the engine to use unboxed. Two contents under one key cost only a missed duplicate. */
function shortKey(fingerprint: number): number {
  return fingerprint & 0x3fffffff;
}

/** The blocks of one write that a search is for, and what it has found and cost. */
export class Sought<Block extends Candidate = Candidate> {
  readonly advice: Advice<Block>[] = [];
  /** How many leaves of the maps were looked into. */
  cost = 0;
  private readonly byKey: Map<number, Block>;

  constructor(blocks: readonly Block[]) {
    this.byKey = new Map(blocks.map((block) => [shortKey(block.fingerprint), block]));
  }

  get isDone(): boolean {
    return this.byKey.size === 0;
  }

  /** Those without advice, in the order of the write. */
  get remaining(): Block[] {
    return [...this.byKey.values()];
  }

  /** Returns whether the chunk has the fingerprint of a remaining block, whose advice it then is. */
  offer(fingerprint: number, chunk: number): boolean {
    const block = this.byKey.get(shortKey(fingerprint));
    if (fingerprint === 0 || block?.fingerprint !== fingerprint) return false;
    this.byKey.delete(shortKey(fingerprint));
    this.advice.push({ block, chunk });
    return true;
  }
}
