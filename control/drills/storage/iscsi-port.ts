// As much of an iSCSI target as our own initiator needs: it takes any login, and all data comes with its command.
import { once } from 'node:events';
import net from 'node:net';
import { KiB } from '../../../core/block/block-device.js';
import {
  encodeKeys,
  Field,
  FINAL,
  HEADER_BYTES,
  newHeader,
  Opcode,
  opcodeOf,
} from '../../../core/protocols/iscsi/index.js';
import { ignore } from '../../../core/runtime/async.js';
import { FramedSocket } from '../../../core/protocols/wire/framed-socket.js';
import { checkRawSockets } from '../../../core/protocols/wire/raw-socket.js';

export const MAX_TRANSFER_BYTES = 64 * KiB;
const WINDOW = 128;
const CHECK_CONDITION = 2;
const WITH_STATUS = 0x01;
const OPERATIONAL_STAGE = 1;
const TERMS = {
  MaxRecvDataSegmentLength: MAX_TRANSFER_BYTES,
  FirstBurstLength: MAX_TRANSFER_BYTES,
  ImmediateData: 'Yes',
};

export type Sense = readonly [key: number, code: number, qualifier: number];
/** Data, a refusal, or nothing but success. */
export type Answer = Buffer | Sense | undefined;
/** Runs the commands of one session. */
export type Session = (cdb: Buffer, data: Buffer) => Answer;

function senseData([key, code, qualifier]: Sense): Buffer {
  return Buffer.from([0, 8, 0x72, key, code, qualifier, 0, 0, 0, 0]);
}

/** The opcode, flags, status and data of the reply. */
function replyTo(request: Buffer, data: Buffer, session: Session): [number, number, number, Buffer?] {
  const opcode = opcodeOf(request);
  const flags = request[1]!;
  if (opcode === Opcode.LOGIN)
    return [Opcode.LOGIN_RESPONSE, flags, 0, encodeKeys(((flags >> 2) & 3) === OPERATIONAL_STAGE ? TERMS : {})];
  if (opcode === Opcode.TASK_REQUEST) return [Opcode.TASK_RESPONSE, FINAL, 0];
  if (opcode !== Opcode.COMMAND) return [Opcode.NOP_IN, FINAL, 0];
  const answer = session(request.subarray(32), data);
  if (Buffer.isBuffer(answer))
    return [Opcode.DATA_IN, FINAL | WITH_STATUS, 0, answer.subarray(0, request.readUInt32BE(Field.TRANSFER_TAG))];
  return answer ? [Opcode.RESPONSE, FINAL, CHECK_CONDITION, senseData(answer)] : [Opcode.RESPONSE, FINAL, 0];
}

/** One port of the array, on loopback. */
export class IscsiPort {
  isUp = true;
  private thawed: Promise<void> | undefined;
  private thaw = ignore;
  private readonly wires = new Set<FramedSocket>();
  private readonly server = net.createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) => {
    if (!this.isUp) return void socket.destroy();
    const wire = FramedSocket.adopt(socket);
    this.wires.add(wire);
    void this.serve(wire, this.newSession())
      .catch(ignore) // A session ends when its connection is cut, which is what a drill does.
      .finally(() => {
        wire.destroy();
        return this.wires.delete(wire);
      });
  });

  constructor(private readonly newSession: () => Session) {}

  get uri(): string {
    return `iscsi://127.0.0.1:${(this.server.address() as net.AddressInfo).port}/iqn.2026-01.invalid.dmstack:drill/0`;
  }

  async listen(): Promise<void> {
    await Promise.all([checkRawSockets(), once(this.server.listen(0, '127.0.0.1'), 'listening')]);
  }

  setFrozen(isFrozen: boolean): void {
    if (isFrozen) this.thawed ??= new Promise((resolve) => (this.thaw = resolve));
    else this.thawed = void this.thaw();
  }

  unplug(): void {
    this.isUp = false;
    for (const wire of this.wires) wire.destroy();
    this.setFrozen(false);
  }

  close(): void {
    this.unplug();
    this.server.close();
  }

  private async serve(wire: FramedSocket, session: Session): Promise<void> {
    for (;;) {
      const request = await wire.read(HEADER_BYTES);
      const length = request.readUIntBE(5, 3);
      if (length > MAX_TRANSFER_BYTES || opcodeOf(request) === Opcode.LOGOUT) return;
      const data = length > 0 ? await wire.read(length + (-length & 3)) : Buffer.alloc(0);
      await this.thawed;
      if (wire.closed) return;
      const [opcode, flags, status, body = Buffer.alloc(0)] = replyTo(request, data.subarray(0, length), session);
      const header = newHeader(opcode, flags, request.readUInt32BE(Field.TASK_TAG));
      const sequence = request.readUInt32BE(Field.SEQUENCE);
      header[3] = status;
      header.writeUIntBE(body.length, 5, 3);
      header.writeUInt32BE(sequence, Field.EXPECTED);
      header.writeUInt32BE((sequence + WINDOW) >>> 0, Field.MAX_COMMAND);
      wire.send(Buffer.concat([header, body, Buffer.alloc(-body.length & 3)]));
    }
  }
}
