import { Guards, Rings } from '../../guard/index.js';
import type { Endpoint } from '../../protocols/initiator/connection.js';
import { awake, type Environment, sleep } from '../../runtime/environment.js';
import { Outage } from '../../runtime/errors.js';
import { MiB } from '../../runtime/units.js';
import { GuardedDisk } from './guarded-disk.js';
import { ReconnectingDevice } from './reconnecting-device.js';

const REPLAY_BYTES = 32 * MiB;
const POLL_MS = 100;

/** A URI that a tool opens with no daemon, behind a write guard of its own. */
export class LoneDisk extends GuardedDisk {
  private constructor(
    link: ReconnectingDevice,
    private readonly environment: Environment,
  ) {
    const { clock, log } = environment;
    const tool = { keepsWrites: true };
    const guards = new Guards({
      clock,
      log,
      rings: new Rings(environment),
      replayBytes: () => REPLAY_BYTES,
      ownerOf: () => tool,
      doubtedLeases: () => undefined,
      onLoss: () => undefined,
    });
    super(link, link, guards, () => [link.endpoint.label]);
  }

  static async open(endpoint: Endpoint, environment: Environment): Promise<LoneDisk> {
    const link = new ReconnectingDevice(endpoint, environment);
    await link.connect().catch(async (error: unknown) => {
      await link.close();
      throw error;
    });
    return new LoneDisk(link, environment);
  }

  /** Nobody watches for a late write after this, so it waits a while for one, and rejects if one may still come. */
  async close(): Promise<void> {
    const { link, environment } = this;
    const clock = awake(environment.clock);
    const deadline = clock.now() + 2 * link.timeoutMs;
    while (this.hangingWrites.length > 0 && clock.now() < deadline) await sleep(clock, POLL_MS);
    const [hanging] = this.hangingWrites;
    await this.leave();
    await link.close();
    if (hanging)
      throw new Outage(
        `${link.endpoint.label}: a write to byte ${hanging.start} timed out, and may still land; restart the server, and run this again`,
      );
  }
}
