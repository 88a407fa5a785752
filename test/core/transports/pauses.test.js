import test from 'ava';
import { Watchdog } from '../../../dist/core/protocols/initiator/watchdog.js';
import { AwakeClock } from '../../../dist/core/runtime/awake-clock.js';
import { ReconnectingDevice } from '../../../dist/core/transports/index.js';
import { createWorld } from '../../simulation/world.js';

const TIMEOUT_MS = 5000;
const PAUSE_MS = 60_000;

/** Every timer that falls due meanwhile fires at its end. */
function pause(clock) {
  let time = clock.time + PAUSE_MS;
  const advance = (due) => (time = Math.max(time, due));
  Object.defineProperty(clock, 'time', { get: () => time, set: advance });
}

const DEADLINES = {
  'a login': ({ clock }, expire) => clock.after(TIMEOUT_MS, expire),
  'a request': (options, expire) => {
    const request = { sentAt: options.clock.now(), slow: false };
    new Watchdog(options, { pending: () => [request], bytesReceived: () => 0, onTimeout: expire }).arm();
  },
};

for (const [what, arm] of Object.entries(DEADLINES))
  test(`a pause of this process does not count toward the timeout of ${what}`, async (t) => {
    const { clock, environment } = createWorld(1);
    clock.whileAwake = new AwakeClock(clock);
    const endpoint = { label: 'silent', connect: (options) => new Promise((_, reject) => arm(options, reject)) };
    const path = new ReconnectingDevice(endpoint, environment);
    path.timeoutMs = TIMEOUT_MS;
    clock.after(1000, () => pause(clock));
    await clock.run(path.connect().catch(() => path.close()));
    t.true(Math.abs(clock.now() - PAUSE_MS - TIMEOUT_MS) <= 400, `it timed out at ${clock.now()}`);
  });
