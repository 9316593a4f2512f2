create or replace function answer() returns integer as $$
begin
    return 40;
end
$$ language plpgsql;
