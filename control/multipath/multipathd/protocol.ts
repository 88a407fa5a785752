// libmpathcmd's framing: a 64-bit length, then that many bytes of text ending in a NUL.
import { StackError } from '../../../core/runtime/errors.js';
import { SocketChannel } from '../../ioctl/client/socket-channel.js';

export const LENGTH_BYTES = 8;
export const MAX_REQUEST_BYTES = 8192;
const MAX_REPLY_BYTES = 256 * 1024 * 1024;

/** Our own tools send this as JSON in place of a command line, to get the reason for a failure too. */
export interface ToolRequest {
  tool: string;
  args: string[];
}

export interface ToolReply {
  stdout: string;
  stderr: string;
  exitCode: number;
}

/** Tells the code that runs now from what ran in this process before a restart. */
export const LIFE = `${process.pid}@${performance.timeOrigin}`;

/** The argument of the tool `restart`, as JSON. Two releases read it. */
export interface RestartRequest {
  /** The one that is to end. */
  life: string;
  isForced: boolean;
  isTrial: boolean;
}

export interface RestartAnswer {
  /** The versions. */
  from: string;
  to: string;
  heldMs: number;
  /** What has not crossed, each with the reason. */
  dropped: string[];
  /** The devices that are not back yet. */
  missing: string[];
}

export function encodePacket(text: string): Buffer {
  const packet = Buffer.concat([Buffer.alloc(LENGTH_BYTES), Buffer.from(`${text}\0`)]);
  packet.writeUInt32LE(packet.length - LENGTH_BYTES);
  return packet;
}

export function packetLength(header: Buffer, limit: number): number {
  const length = header.readBigUInt64LE();
  if (length > limit) throw new StackError('EPROTO', `a packet of ${length} bytes is over the limit of ${limit}`);
  return Number(length);
}

export function packetText(body: Buffer): string {
  return body.toString().split('\0', 1)[0]!;
}

export class ToolClient {
  private readonly channel: SocketChannel;

  constructor(socket: string, signal?: AbortSignal) {
    const lengthOf = (header: Buffer): number => packetLength(header, MAX_REPLY_BYTES);
    this.channel = new SocketChannel(socket, LENGTH_BYTES, lengthOf, signal);
  }

  async run(tool: string, args: string[]): Promise<ToolReply> {
    const packet = encodePacket(JSON.stringify({ tool, args } satisfies ToolRequest));
    packetLength(packet, MAX_REQUEST_BYTES);
    return JSON.parse(packetText((await this.channel.exchange(packet)).subarray(LENGTH_BYTES))) as ToolReply;
  }

  close(): void {
    this.channel.close();
  }
}
