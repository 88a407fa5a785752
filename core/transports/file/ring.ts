import { native } from '../../runtime/native.js';

const RETRY_MS = 1;

let isOpen: boolean | undefined;
let isSubmitting = false;

/** Whether reads go through io_uring: the user must ask for it, and containers often forbid it. */
export function hasRing(): boolean {
  return (isOpen ??= process.env.DMSTACK_IO === 'io_uring' && native.openRing() === 0);
}

/** The reads of one turn reach the kernel together, so that the disk is told once. */
export function readOnRing(fd: number, into: Buffer, offset: number): Promise<number> {
  if (!isSubmitting) process.nextTick(submit);
  isSubmitting = true;
  return native.readOnRing(fd, into, offset);
}

function submit(): void {
  isSubmitting = native.submitRing() > 0;
  if (isSubmitting) setTimeout(submit, RETRY_MS);
}
