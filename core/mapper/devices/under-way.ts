import { EVERYTHING, type Range } from '../../block/overlay.js';
import { type Label, type Leftover, type Ring, State } from '../../guard/index.js';
import type { WritesUnderWay } from '../../target-api/target.js';
import type { Stacked } from '../tables/stacked.js';
import type { Table } from '../tables/table.js';
import { type Contract, ringNameOf, underWayNameOf } from './contract.js';

const NO_BYTES = { content: 'zeros', data: undefined } as const;

function lossesBelow(table: Table): number {
  return [...table.dependencies.values()].reduce((sum, { device }) => sum + device.lossCount, 0);
}

/**
 * A ring of the ranges that a target is writing just now. They are all that a kill can tear, as long as the devices below
 * keep what they have acknowledged. Its first record says since when it has been complete.
 */
export class UnderWay implements WritesUnderWay {
  private ring: Ring | undefined;
  private lossCount = 0;

  constructor(
    private readonly device: Stacked,
    private readonly contract: Contract,
    private readonly labelOf: (table: Table) => Required<Pick<Label, 'layout' | 'owned'>>,
  ) {}

  get isKept(): boolean {
    return this.ring !== undefined;
  }

  begin(): void {
    const { device, contract } = this;
    const { table } = device;
    if (this.ring || table?.segments.length !== 1) return;
    const { layout, owned } = this.labelOf(table);
    // So that it is overtaken whenever the device's own ring is.
    const own = { name: ringNameOf(device), ...EVERYTHING };
    this.ring = contract.rings.create({ names: [underWayNameOf(device)], layout, owned: [...owned, own] });
    this.lossCount = lossesBelow(table);
    contract.lossReviews.add(this.review);
    const { slab } = this.ring.append({ start: 0, end: 0, ...NO_BYTES }, State.PAST, contract.rings.store.now());
    if (!slab.isKept) this.end();
  }

  add(start: number, end: number): (() => void) | undefined {
    const { ring } = this;
    if (!ring) return undefined;
    const entry = ring.append({ start, end, ...NO_BYTES }, State.IN_FLIGHT, 0);
    if (!entry.slab.isKept) this.end();
    return () => void (this.ring === ring && ring.release(entry));
  }

  end(): void {
    this.contract.lossReviews.delete(this.review);
    this.ring?.remove();
    this.ring = undefined;
  }

  /** What a leftover says was under way. Undefined if a write may have been lost since it began, anywhere. */
  rangesIn(leftover: Leftover, table: Table): Range[] | undefined {
    const patches = leftover.patches();
    const first = patches.find(({ state }) => state === State.PAST);
    if (!first || this.contract.rings.losses.hasAnySince(first.order) || lossesBelow(table) > 0) return undefined;
    return patches.filter((patch) => patch !== first);
  }

  private readonly review = (): void => {
    const { table } = this.device;
    if (!table || lossesBelow(table) !== this.lossCount) this.end();
  };
}
