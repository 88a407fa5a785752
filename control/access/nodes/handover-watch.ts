import { type DiskInfo, hasChangedHands } from '../../ioctl/codec/block-layer.js';
import { findMapped, labelOf } from '../../ioctl/codec/find-again.js';
import type { DaemonView } from './daemon-view.js';

/**
 * Tells whether an open device may hold other content than its users know. A daemon shows only what has happened since
 * the one before it, so each sign counts as soon as it is seen, and for good.
 */
export class HandoverWatch {
  isOvertaken = false;
  /** As the device last showed it. Unset until it has shown one. */
  handover: DiskInfo['handover'];
  private volume: string | undefined;
  private below: DiskInfo[] = [];

  constructor(private readonly view: Pick<DaemonView, 'disks' | 'last'>) {}

  /** `hasBeenAway` is set from a loss of the connection on. Returns whether the device has shown who has had it. */
  look(info: DiskInfo | undefined, hasBeenAway: boolean): boolean {
    if (!info || info.handover === null) {
      // It may not come up under this daemon, as when its user must create it again.
      this.isOvertaken ||= this.below.some((last) =>
        hasChangedHands(last.handover, findMapped(this.view.last, labelOf(last))?.handover),
      );
      if (info && this.handover === undefined) this.handover = null;
      return false;
    }
    const volume = info.mapped?.volume;
    const isComingUp = this.handover === null && !hasBeenAway;
    const isAnother = hasBeenAway && !!volume && !!this.volume && volume !== this.volume;
    this.isOvertaken ||= isAnother || (!isComingUp && hasChangedHands(this.handover, info.handover));
    this.handover = info.handover;
    this.volume = volume;
    this.below = this.mappedBelow(info);
    return true;
  }

  private mappedBelow({ lowers }: DiskInfo): DiskInfo[] {
    const { disks } = this.view;
    const numbers = new Set(lowers);
    // A set that is being walked also visits what is added to it.
    for (const number of numbers) for (const lower of disks.get(number)?.lowers ?? []) numbers.add(lower);
    return [...numbers].flatMap((number) => disks.get(number) ?? []).filter(({ mapped }) => mapped);
  }
}
