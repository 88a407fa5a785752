import type { Settings } from '../../../../conf/settings/resolve.js';
import type { Environment } from '../../../../core/runtime/environment.js';
import { flapPolicyOf } from './flap-guard.js';
import type { Path } from './path.js';
import { probationPolicyOf } from './probation.js';

/**
 * Call after each good check of a map's path. It marks a shaky path as marginal, and returns whether the path must stay
 * out of use. As on Linux, `marginal_path_*` takes the place of `san_path_err_*`.
 */
export function reviewHold(
  path: Path,
  { paths, settings }: { readonly paths: readonly Path[]; readonly settings: Settings },
  { clock, log }: Environment,
): boolean {
  const { flaps, probation } = path;
  const wasDown = (path.state === 'down' && !path.isSetAside) || (path.isUsable && path.tableState === 'failed');
  const hasOwnGroups = settings.text('marginal_pathgroups') !== 'off';
  const policy = probationPolicyOf(settings);
  const now = clock.now();
  const isFlapping = flaps.holdsBack(policy ? undefined : flapPolicyOf(settings), wasDown, now);
  let isHeld = probation.holdsBack(policy, now) || isFlapping;
  if (isHeld && !hasOwnGroups && !paths.some((other) => other !== path && other.tableState === 'active')) {
    flaps.forgive();
    probation.forgive();
    isHeld = false;
  }
  if (isHeld && !path.isHeldBack)
    log.warn(`${path.name}: fails too often, and is held back until it ${policy ? 'passes a test' : 'stays up'}`);
  if (isHeld !== path.isHeldBack) path.marginal = path.isHeldBack = isHeld;
  return isHeld && !hasOwnGroups;
}
