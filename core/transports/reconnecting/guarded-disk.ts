import type { BlockIo, PathDevice } from '../../block/block-device.js';
import type { IoKind, Operation } from '../../block/forwarder.js';
import { Layer } from '../../block/layer.js';
import type { Range } from '../../block/overlay.js';
import { guardedIo, type Guards, type GuardShare } from '../../guard/index.js';
import { awake } from '../../runtime/environment.js';
import { messageOf } from '../../runtime/errors.js';
import type { ReconnectingDevice } from './reconnecting-device.js';
import { SinglePath } from './single-path.js';

/** A URI or a path as a device of its own: a map of one path. It joins its disk's write guard at its first request. */
export class GuardedDisk extends Layer<PathDevice> {
  private readonly route: SinglePath;
  private joined: { io: BlockIo; share: GuardShare; unwatch: (() => void)[] } | undefined;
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
    return this.earlierLosses + (this.joined?.share.guard.lossCount ?? 0);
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
    await guard.settler.suspend(route);
    joined.share.release();
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    if (this.joined) return operation(this.joined.io, offset);
    if (kind === 'read' && !this.isVetted() && !this.names().some((name) => this.guards.named(name)))
      return this.route.send(length, (device) => operation(device, offset));
    return operation(this.join(), offset);
  }

  private join(): BlockIo {
    const { route, lower } = this;
    const share = this.guards.share(this.names());
    const { guard } = share;
    const onConnected = (): void => {
      guard.contact.up(lower);
      guard.settler.resume(route);
    };
    this.earlierLosses -= guard.lossCount;
    this.joined = {
      io: guardedIo(guard, route, lower.traits.sectorSize),
      share,
      unwatch: [guard.watch(lower), this.link.watchConnect(onConnected)],
    };
    guard.settler.resume(route);
    return this.joined.io;
  }
}
