export interface Copy {
  member: number;
  offset: number;
}

const OFFSET = 1 << 16;
const FAR_SETS = 1 << 18;

/** Where raid1 and raid10 keep the copies of a chunk. */
export class CopyLayout {
  private readonly near: number;
  private readonly far: number;
  /** From one far copy to the next. */
  private readonly stride: number;
  /** Far copies stay within sets of so many members. The last set takes what is left over. */
  private readonly setSize: number;

  /** `layout` is md's number. */
  constructor(
    private readonly layout: number,
    readonly members: number,
    readonly chunk: number,
    private readonly memberBytes: number,
  ) {
    this.near = layout & 0xff;
    this.far = (layout >> 8) & 0xff;
    this.setSize = layout & FAR_SETS ? this.near * this.far : members;
    this.stride = layout & OFFSET ? chunk : Math.floor(memberBytes / chunk / this.far) * chunk;
  }

  /** Each member holds all of it. */
  static mirrored(members: number, bytes: number): CopyLayout {
    return new CopyLayout(CopyLayout.numberOf('near', members), members, bytes, bytes);
  }

  static numberOf(format: string, copies: number, usesNearSets = false): number {
    if (format === 'near') return (1 << 8) | copies;
    return (format === 'offset' ? OFFSET : 0) | (usesNearSets ? 0 : FAR_SETS) | (copies << 8) | 1;
  }

  /** The bytes that fit. */
  get capacity(): number {
    const rows = Math.floor(this.memberBytes / this.chunk / this.far);
    return Math.floor((rows * this.members) / this.near) * this.chunk;
  }

  survives(has: (member: number) => boolean): boolean {
    for (let index = 0; index < this.members; index++)
      if (!this.copiesAt(index * this.chunk).some(({ member }) => has(member))) return false;
    return true;
  }

  copiesAt(offset: number): Copy[] {
    const { near, far, members, chunk, stride } = this;
    const copies: Copy[] = [];
    const first = Math.floor(offset / chunk) * near;
    for (let slot = first; slot < first + near; slot++) {
      const row = Math.floor(slot / members) * (this.layout & OFFSET ? far : 1);
      for (let i = 0, member = slot % members; i < far; i++, member = far > 1 ? this.nextFar(member) : member)
        copies.push({ member, offset: row * chunk + (offset % chunk) + i * stride });
    }
    return copies;
  }

  private nextFar(member: number): number {
    const { members, setSize } = this;
    const lastSet = (Math.floor(members / setSize) - 1) * setSize;
    const isInLast = members % setSize !== 0 && member + 1 > lastSet;
    if (isInLast) return lastSet + ((member + 1 - lastSet) % (members - lastSet));
    return member - (member % setSize) + ((member + 1) % setSize);
  }
}
