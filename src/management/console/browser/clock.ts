/** The time of day in the browser's zone, with the date if that is not today. */
export function clockTime(at: string | number): string {
  const time = new Date(at);
  const isToday = time.toDateString() === new Date().toDateString();
  return time.toLocaleString(undefined, { timeStyle: 'medium', ...(!isToday && { dateStyle: 'medium' }) });
}
