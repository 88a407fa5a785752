import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { StackError } from '../../runtime/errors.js';
import { FramedSocket } from '../wire/framed-socket.js';
import { answerTo } from './keys.js';
import {
  decodeKeys,
  encodeKeys,
  IMMEDIATE,
  MAX_SEGMENT,
  newHeader,
  notIscsi,
  Opcode,
  opcodeOf,
  PduLink,
} from './pdu.js';
import { DEFAULT_PORT, type LoginOptions, type Portal, type Secrets } from './uri.js';

const Stage = { SECURITY: 0, OPERATIONAL: 1, FULL_FEATURE: 3 } as const;
const TRANSIT = 0x80;
const CONTINUES = 0x40;
const MAX_EXCHANGES = 32;
const MAX_REDIRECTS = 4;
const MAX_BURST = 2 ** 24 - 1024;
const CHAP_MD5 = '5';

const REFUSALS: Record<number, [StackError['code'], string] | undefined> = {
  0x201: ['EACCES', 'authentication failed; check the CHAP user and secret'],
  0x202: ['EACCES', 'this initiator is not allowed; name an allowed one with ?initiator=IQN'],
  0x203: ['ENODEV', 'there is no such target, or this initiator may not see it; "dmstack discover" lists them'],
  0x204: ['ENODEV', 'the target was removed'],
};

/** What was agreed about sending data. */
export interface Terms {
  maxSegment: number;
  /** How much may go with a command. */
  immediateBytes: number;
}

class Redirect extends Error {
  constructor(readonly portal: Portal) {
    super('redirected');
  }
}

/** `HOST[:PORT][,GROUP]`, as in TargetAddress. The zone of an IPv6 address names an interface of the target, so it is dropped. */
export function parsePortal(text: string): Portal {
  const [, bracketed, plain, port = DEFAULT_PORT] =
    /^(?:\[([\da-f:.]+)(?:%[^\]]*)?\]|([\w.-]+))(?::(\d{1,5}))?(?:,\d+)?$/i.exec(text) ?? [];
  if (!(bracketed ?? plain) || Number(port) > 65_535) throw notIscsi('a bad target address');
  return { host: (bracketed ?? plain)!, port: Number(port) };
}

function decodeBinary(text = ''): Buffer {
  return /^0b/i.test(text)
    ? Buffer.from(text.slice(2), 'base64')
    : Buffer.from(text.slice(2).padStart(2 * Math.ceil((text.length - 2) / 2), '0'), 'hex');
}

function chapResponse(id: number, secret: string, challenge: Buffer): Buffer {
  return createHash('md5')
    .update(Buffer.from([id]))
    .update(secret)
    .update(challenge)
    .digest();
}

class Login {
  private readonly answers = new Map<string, string>();
  /** Each key is negotiated once, by whoever names it first. */
  private readonly negotiated = new Set<string>();
  private replies: Record<string, string> = {};
  private exchanges = 0;

  constructor(
    private readonly link: PduLink,
    private readonly options: LoginOptions,
    private readonly sessionId: Buffer,
  ) {}

  async run(secrets: Secrets): Promise<Terms> {
    const { link, options, answers } = this;
    await this.authenticate(secrets);
    await this.leave(Stage.OPERATIONAL, Stage.FULL_FEATURE, this.wishes);
    for (const [key, offer] of [
      ['HeaderDigest', options.headerDigests],
      ['DataDigest', options.dataDigests],
    ] as const) {
      if (offer === 'CRC32C' && answers.get(key) !== offer)
        throw new StackError('ENOTSUP', `the target refuses ${key}=CRC32C`);
    }
    link.headerDigest = answers.get('HeaderDigest') === 'CRC32C';
    link.dataDigest = answers.get('DataDigest') === 'CRC32C';
    const size = (key: string, fallback: number): number =>
      Number(answers.get(key)) >= 512 ? Math.floor(Number(answers.get(key))) : fallback;
    const maxSegment = Math.min(MAX_BURST, size('MaxRecvDataSegmentLength', 8192));
    return {
      maxSegment,
      immediateBytes:
        answers.get('ImmediateData') === 'No' ? 0 : Math.min(maxSegment, MAX_SEGMENT, size('FirstBurstLength', 65_536)),
    };
  }

  private get wishes(): Record<string, string | number> {
    const { options } = this;
    const common = {
      HeaderDigest: options.headerDigests,
      DataDigest: options.dataDigests,
      MaxRecvDataSegmentLength: MAX_SEGMENT,
      DefaultTime2Wait: 0,
      DefaultTime2Retain: 0,
      ErrorRecoveryLevel: 0,
    };
    const forDisks = {
      InitialR2T: 'Yes',
      ImmediateData: 'Yes',
      MaxBurstLength: MAX_BURST,
      FirstBurstLength: MAX_SEGMENT,
      MaxOutstandingR2T: 1,
      MaxConnections: 1,
      DataPDUInOrder: 'Yes',
      DataSequenceInOrder: 'Yes',
    };
    return { ...common, ...(options.target && forDisks) };
  }

  private async authenticate({
    user,
    password = '',
    target_user: targetUser,
    target_password: targetPassword,
  }: Secrets): Promise<void> {
    const { answers, options } = this;
    const mutual = targetPassword !== undefined;
    if (mutual && !user) throw new StackError('EINVAL', 'mutual CHAP needs our own user and secret too');
    const introduction = {
      InitiatorName: options.initiator,
      ...(options.target ? { SessionType: 'Normal', TargetName: options.target } : { SessionType: 'Discovery' }),
    };
    if (!user) return this.leave(Stage.SECURITY, Stage.OPERATIONAL, { ...introduction, AuthMethod: 'None' });
    await this.ask(Stage.SECURITY, undefined, { ...introduction, AuthMethod: mutual ? 'CHAP' : 'CHAP,None' });
    if (answers.get('AuthMethod') !== 'CHAP') {
      if (mutual) throw new StackError('EACCES', 'the target will not authenticate itself');
      return this.leave(Stage.SECURITY, Stage.OPERATIONAL, {});
    }
    await this.ask(Stage.SECURITY, undefined, { CHAP_A: CHAP_MD5 });
    const id = Number(answers.get('CHAP_I'));
    const challenge = decodeBinary(answers.get('CHAP_C'));
    if (answers.get('CHAP_A') !== CHAP_MD5 || !(id >= 0 && id < 256) || challenge.length === 0)
      throw notIscsi('a bad CHAP challenge');
    const ourId = randomBytes(1)[0]!;
    const ourChallenge = randomBytes(16);
    const proof = { CHAP_N: user, CHAP_R: `0x${chapResponse(id, password, challenge).toString('hex')}` };
    await this.leave(Stage.SECURITY, Stage.OPERATIONAL, {
      ...proof,
      ...(mutual && { CHAP_I: ourId, CHAP_C: `0x${ourChallenge.toString('hex')}` }),
    });
    if (!mutual) return;
    const given = decodeBinary(answers.get('CHAP_R'));
    const expected = chapResponse(ourId, targetPassword, ourChallenge);
    const isGenuine =
      given.length === expected.length &&
      timingSafeEqual(given, expected) &&
      answers.get('CHAP_N') === (targetUser ?? answers.get('CHAP_N'));
    if (!isGenuine)
      throw new StackError('EACCES', 'the target failed mutual CHAP; check target_user and target_password');
  }

  private take(key: string, value = ''): void {
    const reply = this.negotiated.has(key) ? undefined : answerTo(key, value, this.wishes);
    this.answers.set(key, reply ?? value);
    if (reply === undefined) return;
    this.negotiated.add(key);
    this.replies[key] = reply;
  }

  private async leave(stage: number, next: number, keys: Record<string, string | number>): Promise<void> {
    while (!(await this.ask(stage, next, keys))) keys = {};
  }

  /** Resolves with whether the target moved on to the next stage. */
  private async ask(stage: number, next: number | undefined, keys: Record<string, string | number>): Promise<boolean> {
    const fresh = Object.entries(keys).filter(([key]) => !this.negotiated.has(key) || key.startsWith('CHAP_'));
    const text = encodeKeys({ ...this.replies, ...Object.fromEntries(fresh) });
    for (const [key] of fresh) this.negotiated.add(key);
    this.replies = {};
    const parts: Buffer[] = [];
    let answer;
    do {
      if (++this.exchanges > MAX_EXCHANGES) throw notIscsi('an endless login');
      const transit = next === undefined || parts.length > 0 ? 0 : TRANSIT | next;
      const request = newHeader(IMMEDIATE | Opcode.LOGIN, transit | (stage << 2), 0);
      this.sessionId.copy(request, 8);
      answer = await this.link.exchange(request, parts.length > 0 ? Buffer.alloc(0) : text);
      if (opcodeOf(answer.header) !== Opcode.LOGIN_RESPONSE)
        throw notIscsi('no login response; is it an iSCSI target?');
      parts.push(answer.data);
    } while (answer.header[1]! & CONTINUES);
    for (const [key, value] of decodeKeys(Buffer.concat(parts))) this.take(key, value);
    const status = answer.header.readUInt16BE(36);
    if (status >> 8 === 1) throw new Redirect(parsePortal(this.answers.get('TargetAddress') ?? ''));
    if (status !== 0)
      throw new StackError(
        ...(REFUSALS[status] ?? ['ECONNREFUSED', `the target refused the login with status 0x${status.toString(16)}`]),
      );
    return (answer.header[1]! & TRANSIT) !== 0;
  }
}

/** A session id of the "random" kind. Logging in with the id of a live session closes that one. */
export function newSessionId(): Buffer {
  return Buffer.concat([Buffer.from([0x80]), randomBytes(5)]);
}

/** Follows redirects. `onWire` is told of each socket, so that the caller can time it out. */
export async function logIn(
  options: LoginOptions,
  sessionId: Buffer,
  onWire: (wire: FramedSocket) => void,
): Promise<{ link: PduLink; terms: Terms }> {
  const secrets = await options.secrets();
  for (let redirects = 0, { host, port } = options; ; redirects++) {
    const link = new PduLink(FramedSocket.connect({ host, port, ...options.binding }));
    onWire(link.wire);
    try {
      return { link, terms: await new Login(link, options, sessionId).run(secrets) };
    } catch (error) {
      link.wire.destroy();
      if (!(error instanceof Redirect)) throw error;
      if (redirects === MAX_REDIRECTS) throw new StackError('ELOOP', `redirected more than ${MAX_REDIRECTS} times`);
      ({ host, port } = error.portal);
    }
  }
}
