import type { RangeFacts } from '../../block/facts.js';
import type { Head } from './head.js';
import type { LeaseFormat } from './lease-format.js';
import { generationOf, nameOf, newStamp, setGenerationAfter, STAMP_BYTES } from './stamp.js';

/** The stamp that a holder writes. Its generation goes into the facts only once it is durable. */
export class OwnStamp {
  /** For the next commit. */
  readonly bytes = Buffer.alloc(STAMP_BYTES);
  /** The generation of the last one that is durable. */
  reached: number | undefined;

  constructor(private readonly format: LeaseFormat) {}

  /** Metadata that a tool has written anew goes on under the id that it had, so that its earlier copies count as older. */
  draw({ stamped, id }: Head, facts: RangeFacts, random: () => number): void {
    const { bytes, format } = this;
    const { id: formerName = '', generation = 0 } = facts.known;
    const formerId = formerName.startsWith(`${format.kind} `) ? formerName.slice(format.kind.length + 1) : undefined;
    bytes.set(newStamp(id === '' ? formerId : id, random));
    const highest = Math.max(formerName === nameOf(format.kind, bytes) ? generation : 0, stamped?.generation ?? 0);
    setGenerationAfter(bytes, Math.floor(highest / (format.steps ?? 1)));
  }

  async noteCommit(facts: RangeFacts): Promise<void> {
    const { bytes, format } = this;
    const isFirst = this.reached === undefined;
    this.reached = generationOf(bytes);
    setGenerationAfter(bytes, this.reached);
    const generation = this.reached * (format.steps ?? 1);
    if (isFirst) await facts.note({ id: nameOf(format.kind, bytes), generation, isBlank: undefined });
    else facts.reach(generation);
  }

  noteSteps(facts: RangeFacts, count: number): void {
    if (this.reached !== undefined) facts.reach(this.reached * this.format.steps! + count);
  }
}
