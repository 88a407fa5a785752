import { KiB, MiB } from '../../block/block-device.js';
import { reportedElsewhere } from '../../runtime/dropped.js';
import type { Clock } from '../../runtime/environment.js';
import type { Log } from '../log/log.js';
import { NEAR_BYTES } from '../log/spans.js';

const SAMPLES = 8;
const FAR_MS = 0.3;
/** The time that moving the bytes takes on any device is no distance. */
const BYTES_PER_MS = MiB;
const LARGE_BYTES = 128 * KiB;
const MAX_GAP = 512 * KiB;
/** About as many requests as servers and disks work on at once. */
const PARALLEL_READS = 16;

interface Sample {
  ms: number;
  bytes: number;
}

function remember(samples: Sample[], sample: Sample): void {
  if (samples.push(sample) > SAMPLES) samples.shift();
}

/** How far away the device is, from the fastest of its last reads: the others have also waited in a queue. */
export class Distance {
  private readonly last: Sample[] = [];
  private readonly small: Sample[] = [];
  private readonly large: Sample[] = [];

  constructor(
    private readonly log: Log,
    private readonly clock: Clock,
  ) {}

  get isFar(): boolean {
    return this.last.length > 0 && this.last.every(({ ms, bytes }) => ms - bytes / BYTES_PER_MS >= FAR_MS);
  }

  /** How many bytes it pays to read in vain, to save a request. */
  get gapBytes(): number {
    const latency = Math.min(...[...this.small, ...this.large].map(({ ms }) => ms));
    const msPerByte = Math.min(...this.large.map(({ ms, bytes }) => (ms - latency) / bytes));
    const gap = latency / PARALLEL_READS / (msPerByte > 0 && msPerByte < Infinity ? msPerByte : 1 / BYTES_PER_MS);
    return Math.max(NEAR_BYTES, Math.min(MAX_GAP, gap));
  }

  /** Times the next read of the device. */
  sample(): void {
    this.log.onNextRead = this.time;
  }

  private readonly time = (bytes: number, reading: Promise<void>): void => {
    const start = this.clock.now();
    // A read from a cache ends in the turn that began it, however long that turn takes.
    let hasWaited = false;
    void this.clock.yield().then(() => (hasWaited = true));
    const ended = (): void => {
      const sample = { ms: hasWaited ? this.clock.now() - start : 0, bytes };
      remember(this.last, sample);
      remember(bytes >= LARGE_BYTES ? this.large : this.small, sample);
    };
    reading.then(ended, reportedElsewhere);
  };
}
