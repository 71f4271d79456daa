// Lists that outlive a reload, which a phone may do to a tab at any time.

export function recall(name) {
  try {
    return JSON.parse(sessionStorage.getItem(`ftmstack-${name}-1`)) ?? [];
  } catch {
    return [];
  }
}

export function remember(name, list) {
  try {
    sessionStorage.setItem(`ftmstack-${name}-1`, JSON.stringify(list));
  } catch {
    // Storage is off or full. The list still lives as long as the page.
  }
}
