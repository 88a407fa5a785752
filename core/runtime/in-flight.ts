const FIRST_SLOTS = 16;

/**
 * The requests that are under way, each by a number that is never used again.
 *
 * Use it in place of a `Set` or `Map` that every request passes through. V8 rebuilds the table of those every few deletions,
 * and the dead tables keep ended requests alive, with all that they refer to, until a full collection.
 */
export class InFlight<Item extends object> {
  size = 0;
  /** An id lies in the slot that its low bits name. At most half are taken. */
  private items = new Array<Item | undefined>(FIRST_SLOTS).fill(undefined);
  private ids = new Array<number>(FIRST_SLOTS).fill(0);
  private lastId = 0;

  /** Returns its id, which is larger than all before. */
  add(item: Item): number {
    if (2 * ++this.size > this.items.length) this.grow();
    do this.lastId++;
    while (this.items[this.slotOf(this.lastId)] !== undefined);
    this.put(this.lastId, item);
    return this.lastId;
  }

  get(id: number): Item | undefined {
    const slot = this.slotOf(id);
    return this.ids[slot] === id ? this.items[slot] : undefined;
  }

  delete(id: number): void {
    if (this.get(id) === undefined) return;
    this.items[this.slotOf(id)] = undefined;
    this.size--;
  }

  clear(): void {
    this.items.fill(undefined);
    this.size = 0;
  }

  some(matches: (item: Item) => boolean): boolean {
    return this.items.some((item) => item !== undefined && matches(item));
  }

  oldest(matches: (item: Item) => boolean = () => true): Item | undefined {
    let least = Infinity;
    this.items.forEach((item, slot) => {
      if (item !== undefined && matches(item)) least = Math.min(least, this.ids[slot]!);
    });
    return this.get(least);
  }

  /** A copy, oldest first. */
  values(): Item[] {
    if (this.size === 0) return [];
    const ids = this.ids.filter((_, slot) => this.items[slot] !== undefined);
    return ids.sort((one, other) => one - other).map((id) => this.get(id)!);
  }

  private slotOf(id: number): number {
    return id & (this.items.length - 1);
  }

  private put(id: number, item: Item): void {
    const slot = this.slotOf(id);
    this.items[slot] = item;
    this.ids[slot] = id;
  }

  private grow(): void {
    const { items, ids } = this;
    this.items = new Array<Item | undefined>(2 * items.length).fill(undefined);
    this.ids = new Array<number>(2 * items.length).fill(0);
    items.forEach((item, slot) => item && this.put(ids[slot]!, item));
  }
}
