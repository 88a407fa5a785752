// The commands that tie a queue to a controller, and switch the controller on.
import { type Clock, sleep } from '../../runtime/environment.js';
import { TryAgain, StackError } from '../../runtime/errors.js';
import type { Completion, Queue } from './queue.js';
import { lacks, type NvmeLogin } from './uri.js';
import { judge, statusText } from './verdicts.js';

const FABRIC = 0x7f;
const Type = { SET_PROPERTY: 0, CONNECT: 1, GET_PROPERTY: 4 };
const Property = { CAPABILITIES: 0x00, CONFIGURATION: 0x14, STATUS: 0x1c };
const Refusal = { BUSY: 0x181, PARAMETERS: 0x182, HOST: 0x184, AUTHENTICATION: 0x191 };
const DISCOVERY_NQN = 'nqn.2014-08.org.nvmexpress.discovery';
const ANY_CONTROLLER = 0xffff;
const ANY_STATIC_CONTROLLER = 0xfffe;
const CONTROLLER_AT = 16;
/** A refusal names the offset of the parameter, with this bit if that lies in the data. */
const IN_DATA = 0x1_0000;
const WANTS_AUTHENTICATION = 0x6_0000;
/** Enabled, with commands of 64 bytes and completions of 16. */
const ENABLED = 0x46_0001;
const READY = 1;
const FAILED = 2;
const POLL_MS = 10;
const BUSY_RETRY_BUDGET_MS = 60_000;

export interface QueueTerms {
  id: number;
  entries: number;
  /** For the admin queue. */
  keepAliveMs?: number;
  /** For an I/O queue. */
  controller?: number;
}

function refusalOf({ status }: Completion, { hostNqn }: NvmeLogin): StackError {
  const number = `(${statusText(status)})`;
  if (status === Refusal.AUTHENTICATION) return lacks('authentication');
  if (status === Refusal.BUSY) return new TryAgain(`the controller is busy ${number}`, BUSY_RETRY_BUDGET_MS, 0);
  if (status === Refusal.HOST)
    return new StackError('EACCES', `the subsystem does not admit ${hostNqn} ${number}; allow it, or add ?hostnqn=NQN`);
  if (status === Refusal.PARAMETERS)
    return new StackError(
      'ENOTCONN',
      `this port has no such subsystem for us ${number}; "dmstack discover" lists them`,
    );
  return new StackError('ENOTCONN', `the target refused the connection ${number}`);
}

/** Resolves with the number of the controller. */
export async function connectQueue(queue: Queue, login: NvmeLogin, terms: QueueTerms): Promise<number> {
  await queue.link.greet(login.headerDigest, login.dataDigest);
  queue.link.listen(queue);
  const data = Buffer.alloc(1024);
  data.set(login.hostId);
  data.writeUInt16LE(terms.controller ?? ANY_CONTROLLER, CONTROLLER_AT);
  data.write(login.subsystem ?? DISCOVERY_NQN, 256);
  data.write(login.hostNqn, 512);
  const words = [terms.id << 16, terms.entries - 1, terms.keepAliveMs ?? 0];
  const connect = { name: 'Connect', opcode: FABRIC, nsid: Type.CONNECT, words, data };
  let answer = await queue.execute(connect);
  if (terms.id === 0 && answer.status === Refusal.PARAMETERS && answer.result === (IN_DATA | CONTROLLER_AT)) {
    data.writeUInt16LE(ANY_STATIC_CONTROLLER, CONTROLLER_AT);
    answer = await queue.execute(connect);
  }
  if (answer.status !== 0) throw refusalOf(answer, login);
  if (answer.result & WANTS_AUTHENTICATION) throw lacks('authentication');
  queue.depth = terms.entries - 1;
  return answer.result & 0xffff;
}

async function property(admin: Queue, type: number, words: number[]): Promise<Completion> {
  const answer = await admin.execute({ name: 'Property', opcode: FABRIC, nsid: type, words });
  if (answer.status !== 0) throw new StackError('ENOTCONN', `the controller did not start: ${judge(answer).words}`);
  return answer;
}

/** It waits for as long as the connection lasts. */
export async function enable(admin: Queue, clock: Clock): Promise<{ maxEntries: number; pageBytes: number }> {
  const { result, resultHigh } = await property(admin, Type.GET_PROPERTY, [1, Property.CAPABILITIES]);
  const pageShift = (resultHigh >>> 16) & 0x0f;
  await property(admin, Type.SET_PROPERTY, [0, Property.CONFIGURATION, ENABLED | (pageShift << 7)]);
  for (; !admin.link.wire.closed; await sleep(clock, POLL_MS)) {
    const status = (await property(admin, Type.GET_PROPERTY, [0, Property.STATUS])).result;
    if (status & FAILED) break;
    if (status & READY) return { maxEntries: (result & 0xffff) + 1, pageBytes: 4096 << pageShift };
  }
  throw new StackError('ENOTCONN', 'the controller did not become ready');
}
