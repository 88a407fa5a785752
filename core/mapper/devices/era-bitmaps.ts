import type { DirtyBitmaps } from '../../protocols/nbd/index.js';
import type { Stretch } from '../../target-api/target.js';
import type { MappedDevice } from './mapped-device.js';

const LISTED_ERAS = 16;

function eraOf(name: string): number {
  return /^era-(0|[1-9]\d*)$/.test(name) ? Number(name.slice(4)) : NaN;
}

/** `era-N` marks what was written in era N or later. A line that keeps no history counts as written throughout. */
export class EraBitmaps implements DirtyBitmaps {
  constructor(private readonly device: MappedDevice) {}

  /** -1 without an `era` line. */
  private get era(): number {
    return this.device.live?.targets.reduce((latest, { history }) => Math.max(latest, history?.era ?? -1), -1) ?? -1;
  }

  names(): string[] {
    const { era } = this;
    return Array.from({ length: Math.min(LISTED_ERAS, era) }, (_, age) => `era-${era - age}`);
  }

  has(name: string): boolean {
    return eraOf(name) <= this.era;
  }

  async describe(name: string, offset: number, length: number): Promise<Stretch[]> {
    const segment = this.device.live?.segmentAt(offset);
    if (!segment || offset >= segment.end) return [{ length, isChanged: true }];
    const { history } = segment.target;
    const part = Math.min(length, segment.end - offset);
    return history && eraOf(name) <= history.era
      ? history.since(eraOf(name), offset - segment.start, part)
      : [{ length: part, isChanged: true }];
  }
}
