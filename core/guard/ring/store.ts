/** Memory that outlives the process, but not the host. */
export interface Segment {
  /** Aligned to 8 bytes. A new one begins with zeros. */
  readonly bytes: Buffer;
  /** Call after each change. It is unset where the memory is the file's own. */
  publish?(from: number, to: number): void;
}

/** Where rings lie. No call waits for a disk, and none throws. */
export interface RingStore {
  /** What the last process left. */
  readonly found: { segments: readonly Segment[]; notes: ReadonlyMap<string, string> };
  /** Set if that process may have left more, which is gone. */
  readonly hasGaps: boolean;
  /** A daemon was killed in this place, and its state folder has been replaced since. Its clients may come back. */
  readonly followsLostFolder?: boolean;
  /** Set if no segment needs `publish`. */
  readonly isMapped: boolean;
  /** Milliseconds, on a scale that the next process shares. */
  now(): number;
  /** Undefined if there is no room. */
  create(bytes: number): Segment | undefined;
  remove(segment: Segment): void;
  /** Replaces or removes a short text, in one step. Returns whether it could. */
  note(name: string, text: string | undefined): boolean;
}

/** For a process that nothing follows, such as a tool. A simulator hands it on with `successor`. */
export class MemoryStore implements RingStore {
  readonly found: RingStore['found'];
  readonly isMapped = true;
  hasGaps = false;

  constructor(
    readonly now: () => number,
    private readonly segments = new Set<Segment>(),
    private readonly notes = new Map<string, string>(),
  ) {
    this.found = { segments: [...segments], notes: new Map(notes) };
  }

  create(bytes: number): Segment | undefined {
    const segment = { bytes: Buffer.alloc(bytes) };
    this.segments.add(segment);
    return segment;
  }

  remove(segment: Segment): void {
    this.segments.delete(segment);
  }

  note(name: string, text: string | undefined): boolean {
    if (text === undefined) this.notes.delete(name);
    else this.notes.set(name, text);
    return true;
  }

  /** As the next process would find it. */
  successor(): MemoryStore {
    return new MemoryStore(this.now, new Set(this.segments), new Map(this.notes));
  }
}
