// The two ways in which storage keeps a second host from writing.

/** One connection's view of the lock of an RBD image. Holders are named by their addresses. */
export interface ExclusiveLock {
  /** What `holder` gives while this connection holds it. */
  readonly name: string;
  holder(): Promise<string | undefined>;
  take(): Promise<void>;
  /** Afterwards no write of that holder lands. */
  evict(holder: string): Promise<void>;
  release(): Promise<void>;
  /** A note beside the lock, which outlasts any connection. It names a holder that is coming back, and only daemons heed it. */
  keptFor(): Promise<string | undefined>;
  keepFor(holder: string | undefined): Promise<void>;
}

/** The service actions of SCSI's PERSISTENT RESERVE IN, and of OUT. */
export const Query = { KEYS: 0, RESERVATION: 1, CAPABILITIES: 2, FULL_STATUS: 3 } as const;
export const Action = {
  REGISTER: 0,
  RESERVE: 1,
  RELEASE: 2,
  CLEAR: 3,
  PREEMPT: 4,
  PREEMPT_AND_ABORT: 5,
  REGISTER_ANYWAY: 6,
} as const;

export interface ReservationRequest {
  action: number;
  key?: bigint | undefined;
  /** The key to register, or the one to preempt. */
  otherKey?: bigint | undefined;
  type?: number | undefined;
  /** APTPL: it outlasts a loss of the array's power. */
  persists?: boolean | undefined;
  onAllPorts?: boolean | undefined;
}

export interface Reservation {
  key: bigint;
  scope: number;
  type: number;
}

/** One session's commands for persistent reservations. A conflict is EPERM, and what the disk lacks is EINVAL. */
export interface Reservations {
  /** A key is listed once for each session that has it. */
  keys(): Promise<{ generation: number; keys: bigint[] }>;
  reservation(): Promise<{ generation: number; held: Reservation | undefined }>;
  /** The bytes of any other answer. */
  query(query: number): Promise<Buffer>;
  send(request: ReservationRequest): Promise<void>;
  /** Resolves once every command that the disk had begun has ended, whoever sent it. */
  drain(): Promise<void>;
}

export function keyText(key: bigint): string {
  return `0x${key.toString(16)}`;
}

export interface Registrant extends Reservation {
  isHolder: boolean;
  /** Undefined if it is registered on all. */
  port: number | undefined;
  transport: Buffer;
  /** Its iSCSI name, perhaps with `,i,` and the id of its session. */
  name: string | undefined;
}

const DESCRIPTOR_BYTES = 24;
const ISCSI = 5;

/** From the answer to `FULL_STATUS`. */
export function registrantsIn(answer: Buffer): Registrant[] {
  const registrants: Registrant[] = [];
  for (let at = 8, end; at + DESCRIPTOR_BYTES <= answer.length; at = end) {
    end = at + DESCRIPTOR_BYTES + answer.readUInt32BE(at + DESCRIPTOR_BYTES - 4);
    const flags = answer[at + 12]!;
    const scopeAndType = answer[at + 13]!;
    const transport = answer.subarray(at + DESCRIPTOR_BYTES, end);
    registrants.push({
      key: answer.readBigUInt64BE(at),
      scope: scopeAndType >> 4,
      type: scopeAndType & 15,
      transport,
      isHolder: (flags & 1) !== 0,
      port: flags & 2 ? undefined : answer.readUInt16BE(at + 18),
      name: ((transport[0] ?? 0) & 15) === ISCSI ? transport.toString('latin1', 4).split('\0', 1)[0] : undefined,
    });
  }
  return registrants;
}
