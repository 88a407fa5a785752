import type { BlockDevice } from '../../../../core/block/block-device.js';
import { choiceFor } from '../../../../core/block/copies.js';
import type { IoKind, Operation } from '../../../../core/block/forwarder.js';
import { Layer } from '../../../../core/block/layer.js';
import { codeOf, Damage, messageOf, Outage } from '../../../../core/runtime/errors.js';
import { ReconnectingDevice } from '../../../../core/transports/index.js';

/** Undefined for a file. */
export function endpointUnder(device: BlockDevice): ReconnectingDevice['endpoint'] | undefined {
  if (device instanceof Layer) return endpointUnder((device as Layer).lower);
  return device instanceof ReconnectingDevice ? device.endpoint : undefined;
}

/** Lets a tool choose among the copies of a mirror that a daemon exports, as a volume in that daemon does. It mends none. */
export class RemoteCopies extends Layer {
  override async read(offset: number, into: Buffer): Promise<void> {
    const choice = choiceFor(into);
    if (!choice) return super.read(offset, into);
    const exists = await endpointUnder(this.lower)
      ?.readCopy?.(choice.copy, offset, into)
      .catch((error: unknown) => {
        // Only asking for the next shows whether there is one.
        if (codeOf(error) === 'EIO') choice.copies = choice.copy + 2;
        throw new Outage(messageOf(error));
      });
    if (exists) choice.copies = choice.copy + 2;
    else if (choice.copy === 0) await super.read(offset, into);
    else throw new Damage(`byte ${offset} has no further copy`, 'EIO');
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.lower, offset);
  }
}
