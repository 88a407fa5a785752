// What a controller says unasked.
import { ignore } from '../../runtime/async.js';
import { bestEffort } from '../../runtime/dropped.js';
import { sleepWhileInUse } from '../initiator/waiting.js';
import { ANA_LOG, readAnaLog } from './ana.js';
import { Admin, ALL_NAMESPACES, type Controller } from './controller.js';

const EVENT_CONFIGURATION = 0x0b;
const NAMESPACE_EVENTS = 1 << 8;
const ANA_EVENTS = 1 << 11;
const Kind = { ERROR: 0, HEALTH: 1, NOTICE: 2 };
const CHANGED_NAMESPACES_LOG = 0x04;
const LIST_BYTES = 4096;
const SMALL_LOG_BYTES = 512;
/** Keeps a controller that has news all the time from taking the event loop. */
const PAUSE_MS = 10;

async function actOn(controller: Controller, nsid: number, event: number): Promise<void> {
  const { onNotice } = controller.options;
  const kind = event & 7;
  const detail = (event >> 8) & 0xff;
  const log = (event >> 16) & 0xff;
  if (kind === Kind.NOTICE && log === ANA_LOG) {
    await readAnaLog(controller);
    onNotice?.('access', 'the ANA states have changed');
  } else if (kind === Kind.NOTICE && log === CHANGED_NAMESPACES_LOG) {
    const list = await controller.readLog(log, LIST_BYTES);
    const changed = Array.from({ length: LIST_BYTES / 4 }, (_, index) => list.readUInt32LE(4 * index));
    if (changed.includes(nsid) || [nsid, changed[0]].includes(ALL_NAMESPACES))
      onNotice?.('identity', 'the namespace has changed');
  } else if (kind === Kind.ERROR || kind === Kind.HEALTH) {
    onNotice?.('warning', `the controller reports ${kind === Kind.ERROR ? 'error' : 'health'} event ${detail}`);
    await controller.readLog(log, SMALL_LOG_BYTES);
  }
}

async function listen(controller: Controller, nsid: number): Promise<never> {
  for (; ; await sleepWhileInUse(controller.options, PAUSE_MS)) {
    const request = { name: 'Asynchronous Event Request', opcode: Admin.AWAIT_EVENT, isEndless: true };
    // The checks of the path find a change that is missed here.
    await actOn(controller, nsid, (await controller.run(request, 'admin')).result).catch(ignore);
  }
}

/** If a controller refuses to report events, the checks of the path find the changes. */
export async function subscribe(controller: Controller, nsid: number): Promise<void> {
  const events = controller.facts.events & (NAMESPACE_EVENTS | ANA_EVENTS);
  if (events !== 0) await controller.setFeature(EVENT_CONFIGURATION, events).catch(bestEffort);
  // It ends with the connection, whose loss is reported, or when the controller refuses.
  listen(controller, nsid).catch(ignore);
}
