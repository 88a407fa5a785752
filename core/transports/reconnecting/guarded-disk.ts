import type { BlockIo, PathDevice } from '../../block/block-device.js';
import type { IoKind, Operation } from '../../block/forwarder.js';
import { Layer } from '../../block/layer.js';
import type { Range } from '../../block/overlay.js';
import { guardedIo, type Guards, type GuardShare, type WriteGuard } from '../../guard/index.js';
import { awake } from '../../runtime/environment.js';
import { messageOf } from '../../runtime/errors.js';
import type { ReconnectingDevice } from './reconnecting-device.js';
import { SinglePath } from './single-path.js';

interface Joined {
  readonly share: GuardShare;
  io: BlockIo;
  unwatch: (() => void)[];
}

/** A URI or a path as a device of its own: a map of one path. It joins its disk's write guard at its first request. */
export class GuardedDisk extends Layer<PathDevice> {
  private readonly route: SinglePath;
  private joined: Joined | undefined;
  /** What to add to the guard's count. */
  private earlierLosses = 0;

  constructor(
    protected readonly link: ReconnectingDevice,
    path: PathDevice,
    private readonly guards: Guards,
    private readonly names: () => string[],
    /** Whether it is known to be the disk that it was. A guard that joined before could put its repairs on another. */
    private readonly isVetted: () => boolean = () => true,
  ) {
    super(path);
    this.route = new SinglePath(link, path, awake(guards.host.clock));
  }

  override get lossCount(): number {
    return this.earlierLosses + (this.joined?.share.lossCount ?? 0);
  }

  /** The ranges on which a write that timed out may still land. */
  get hangingWrites(): Range[] {
    return this.joined?.share.guard.doubts.dangers ?? [];
  }

  /** Another host has taken the disk, or may now. Writes must fail meanwhile. */
  async disown(): Promise<void> {
    await this.joined?.share.guard.disown();
  }

  /** Settles what it can, and leaves the guard. */
  async leave(): Promise<void> {
    const { joined, route } = this;
    if (!joined) return;
    const { guard } = joined.share;
    guard.doubts.needsReview ||= !guard.doubts.isEmpty;
    if (!guard.settler.isSettled && route.hasLivePath)
      await joined.io.flush().catch((error: unknown) => guard.host.log.warn(messageOf(error)));
    if (this.joined !== joined) return;
    this.earlierLosses = this.lossCount;
    this.joined = undefined;
    for (const unwatch of joined.unwatch) unwatch();
    await joined.share.guard.settler.suspend(route);
    joined.share.release();
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    if (this.joined) return operation(this.joined.io, offset);
    if (kind === 'read' && !this.isVetted() && !this.names().some((name) => this.guards.named(name)))
      return this.route.send(length, (device) => operation(device, offset));
    return operation(this.join(), offset);
  }

  private join(): BlockIo {
    const share = this.guards.share(this.names());
    const joined = { share, ...this.follow(share.guard) };
    this.earlierLosses -= share.lossCount;
    this.joined = joined;
    share.onMove = () => {
      if (this.joined !== joined) return;
      for (const unwatch of joined.unwatch) unwatch();
      Object.assign(joined, this.follow(share.guard));
      share.guard.settler.resume(this.route);
    };
    share.guard.settler.resume(this.route);
    return joined.io;
  }

  private follow(guard: WriteGuard): Omit<Joined, 'share'> {
    const { route, lower } = this;
    const onConnected = (): void => {
      guard.contact.up(lower);
      guard.settler.resume(route);
    };
    return {
      io: guardedIo(guard, route, lower.traits.sectorSize),
      unwatch: [guard.watch(lower), this.link.watchConnect(onConnected)],
    };
  }
}
