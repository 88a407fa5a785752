// A disk's names. Most say only where it is reached, and another disk may come to lie there. These say which disk it is.
const OF_MAP = 'wwid ';
const REPORTED = 'the disk ';

export function diskOfMap(wwid: string): string {
  return OF_MAP + wwid;
}

/** For a WWID that the disk itself has reported, and that no other disk should have. */
export function diskOfWwid(wwid: string): string {
  return REPORTED + wwid;
}

export function identitiesAmong(names: readonly string[]): string[] {
  return names.filter((name) => name.startsWith(OF_MAP) || name.startsWith(REPORTED));
}

/** Whether the names are those of two disks, whatever addresses they have in common. */
export function areOfTwoDisks(some: readonly string[], others: readonly string[]): boolean {
  if (identitiesAmong(some).some((name) => others.includes(name))) return false;
  return [OF_MAP, REPORTED].some((kind) =>
    [some, others].every((names) => names.some((name) => name.startsWith(kind))),
  );
}
